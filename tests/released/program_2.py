"""A user's program, written against release fb8333c. It must keep working, so never edit it.

It uses what that release added to the one of program_1.py, and nothing of this repository's tests.
Later releases may add fields, labels and notices, and may give other estimates and other wording.
Run it in an empty folder:

    python program_2.py library|files
    python program_2.py workers BROKERS
    python program_2.py mappings BROKERS CA_FILE SERVER_PEM CLIENT_PEM
    python program_2.py tokens SASL_BROKERS CA_FILE TOKEN_URL CLIENT_ID CLIENT_SECRET
"""

import base64
import csv
import io
import json
import os
import pickle
import re
import ssl
import struct
import subprocess
import sys
import threading
import time
import tomllib
import uuid
import warnings
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import msgpack
import numpy as np
import pandas as pd
from kafka import KafkaProducer
from numpy.testing import assert_allclose
from prometheus_client.parser import text_string_to_metric_families

from streamsketch import (
    Client,
    Entry,
    History,
    IncompatibleError,
    IncompleteAnswerWarning,
    InputError,
    KafkaSecurity,
    ProductSketch,
    Publisher,
    errors,
)

COMMAND = [sys.executable, "-m", "streamsketch"]
DAY = 86_400
# Days count from here. The last one, day 3, has ended, so no time is ahead of any clock.
START = (int(time.time()) // DAY - 5) * DAY
FIELDS = ["key", "column", "value", "day"]
VIEWS = pd.DataFrame(
    [
        ("u1", "home", 2, 0),
        ("u1", "cart", 1, 3),
        ("u2", "home", 1, 1),
        ("u2", "cart", 3, 2),
        ("u3", "home", 4, 3),
        ("u3", "blog", 1, 2),
        ("u4", "blog", 5, 3),
        ("u5", "cart", 2, 2),
        ("u5", "home", 1, 2),
        ("u6", "home", 3, 2),
    ],
    columns=FIELDS,
)
ORDERS = pd.DataFrame(
    [
        ("u1", "total", 30, 3),
        ("u2", "total", 4, 1),
        ("u2", "tip", 2, 2),
        ("u3", "total", 7, 3),
        ("u4", "tip", 1, 3),
        ("u5", "total", 11, 2),
        ("u6", "total", 6, 3),
        ("u7", "tip", 9, 2),
    ],
    columns=FIELDS,
)
MEASURES = ("value", "cosine", "correlation", "lift", "jaccard")
ANSWER_FIELDS = "exact rejected gaps notices"


def midnight(day):
    return datetime.fromtimestamp(START + day * DAY, UTC)


def spelled(day):
    return midnight(day).strftime("%Y-%m-%dT%H:%M:%SZ")


def matrices(a_days=range(4), b_days=range(4), half_life=np.inf):
    """A and B, with a row for each key that has a cell on these days."""
    parts = [VIEWS[VIEWS["day"].isin(a_days)], ORDERS[ORDERS["day"].isin(b_days)]]
    keys = sorted({*parts[0]["key"], *parts[1]["key"]})
    tables = []
    for part in parts:
        weighted = part.assign(value=part["value"] * 0.5 ** ((3 - part["day"]) / half_life))
        table = weighted.pivot_table("value", "key", "column", "sum", fill_value=0)
        tables.append(table.reindex(keys, fill_value=0))
    return tables


def present(table):
    return (table != 0).astype(float)


def measured(a, b, measure="value"):
    if measure == "cosine":
        return a.T @ b / np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    if measure == "correlation":
        return measured(a - a.mean(), b - b.mean(), "cosine")
    if measure == "lift":
        return len(a) * a.T @ b / np.outer(a.sum(), b.sum())
    if measure == "jaccard":
        both = present(a).T @ present(b)
        return both / (np.add.outer(present(a).sum().values, present(b).sum().values) - both)
    return a.T @ b


def same(found, expected):
    """By name, as the order of columns is not promised."""
    assert_allclose(found.loc[expected.index, expected.columns], expected, atol=1e-9)


def table_of(answer):
    return pd.DataFrame(answer["values"], answer["a_columns"], answer["b_columns"])


def pairs_of(top):
    return {(each.a, each.b): each.value for each in top}


@contextmanager
def raises(kind):
    caught = []
    try:
        yield caught
    except kind as error:
        caught.append(error)
    assert caught, f"no {kind.__name__}"


def has(found, names):
    assert set(names.split()) <= set(found), set(names.split()) - set(found)


def eventually(check):
    deadline = time.monotonic() + 90
    while not (result := check()):
        assert time.monotonic() < deadline, "gave up"
        time.sleep(0.1)
    return result


def variables(**settings):
    return os.environ | {f"STREAMSKETCH_{k.upper()}": str(v) for k, v in settings.items()}


def run(line, **settings):
    done = subprocess.run(
        [*COMMAND, *line.split()],
        capture_output=True,
        text=True,
        timeout=120,
        env=variables(**settings),
    )
    assert done.returncode == 0, (line, done.stderr)
    return done.stdout


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@contextmanager
def running(line, **settings):
    """Yields an HTTP client of a server or a worker, and stops that with SIGTERM."""
    log = Path(f"{uuid.uuid4()}.log")
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*COMMAND, *line.split(), "--listen", "127.0.0.1:0"],
            stdout=output,
            stderr=output,
            env=variables(**settings),
        )

    def url():
        assert process.poll() is None, log.read_text()
        return re.search(r"http://127\.0\.0\.1:\d+(?=\D)", log.read_text())

    try:
        with httpx.Client(base_url=eventually(url)[0], timeout=120) as http:
            yield http
        process.terminate()
        assert process.wait(30) == 0
    finally:
        process.kill()


def client_of(http):
    return Client(str(http.base_url), timeout=90)


def get(http, route):
    return http.get(route).raise_for_status().json()


def metric(http, name, **labels):
    """The sum of the samples that have these labels, or None if there are none."""
    values = []
    for family in text_string_to_metric_families(http.get("/metrics").text):
        for sample in family.samples:
            if sample.name == f"streamsketch_{name}" and labels.items() <= sample.labels.items():
                values.append(sample.value)
    return sum(values) if values else None


def new_stem():
    return f"frozen-{uuid.uuid4().hex[:12]}"


def create(brokers, *topics):
    for topic in topics:
        Publisher(brokers, topic, create=True).close()


def send(producer, topic, *messages, **options):
    for each in messages:
        payload = each if isinstance(each, bytes | None) else json.dumps(each).encode()
        producer.send(topic, payload, **options).get(60)


def filled(sketch, timed=False):
    for side, cells in ((sketch.a, VIEWS), (sketch.b, ORDERS)):
        when = {"time": START + cells["day"] * DAY} if timed else {}
        side.add(cells["key"], cells["column"], cells["value"], **when)
    return sketch


def check_questions(source):
    """Of a sketch or a client that holds the views and the orders exactly."""
    a, b = matrices()
    for measure in MEASURES:
        expected = measured(a, b, measure)
        found = source.product(measure=measure)
        assert (found.measure, found.exact, found.gaps) == (measure, True, 0)
        same(found.to_pandas(), expected)
        same(source.gram("b", measure=measure).to_pandas(), measured(b, b, measure))
        top = source.top(k=1, by=measure)
        assert (top.by, top.exact) == (measure, True)
        assert_allclose(top[0].score, expected.loc[top[0].a, top[0].b])
        assert_allclose(abs(top[0].score), expected.abs().max(axis=None))
        assert_allclose(top[0].score_stderr, 0, atol=1e-6)
        has(top.to_pandas(), "a b value stderr cosine score score_stderr")
    same(source.product(cells="present").to_pandas(), measured(present(a), present(b)))
    same(source.gram(cells="present").to_pandas(), measured(present(a), present(a)))
    same(source.product(cells="sum").to_pandas(), measured(a, b))

    assert pairs_of(source.top(1, a="cart")) == {("cart", "total"): 64}
    assert pairs_of(source.top(1, a=["cart", "blog"], b="tip")) == {("cart", "tip"): 6}
    best = {("home", "total"): 121, ("cart", "total"): 64, ("blog", "total"): 7}
    assert pairs_of(source.top(1, per_column=True)) == best
    assert pairs_of(source.top(min_keys=4, cells="present")) == {("home", "total"): 5}
    assert pairs_of(source.top(1, sure=True)) == {("home", "total"): 121}
    together = source.top(2, gram="a")
    assert [{each.a, each.b} for each in together] == [{"home", "cart"}, {"home", "blog"}]

    fit = source.regress("total", columns=["home", "cart"], intercept=True, labelled=True)
    labelled = b["total"] != 0
    features = a.loc[labelled, ["home", "cart"]].assign(constant=1)
    best_fit = np.linalg.lstsq(features, b.loc[labelled, "total"])[0]
    assert_allclose([*fit.coefficients, fit.intercept], best_fit)
    assert fit.intercept_stderr >= 0
    assert source.regress("total").intercept is None
    svd = source.svd(1)
    assert svd.significant == 1
    assert 0 <= svd.noise_floor < svd.s[0]
    for result in (found, top, fit, svd):
        assert (result.exact, result.gaps, result.rejected) == (True, 0, found.rejected)
        assert all(isinstance(each, str) for each in result.notices)
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def check_spans(source):
    """Of a sketch or a client that holds them exactly, in a window of four days."""
    for span, (a, b) in [
        ({}, matrices()),
        ({"last": "2d"}, matrices([2, 3], [2, 3])),
        ({"last": "36h"}, matrices([2, 3], [2, 3])),
        ({"last": timedelta(days=2), "until": midnight(3)}, matrices([1, 2], [1, 2])),
        ({"since": spelled(1), "until": spelled(3)}, matrices([1, 2], [1, 2])),
        ({"a_last": "3d", "b_last": "2d"}, matrices([1, 2, 3], [2, 3])),
        ({"half_life": "1w"}, matrices(half_life=7)),
    ]:
        expected = measured(a, b)
        same(source.product(**span).to_pandas(), expected)
        same(source.gram("a", **span).to_pandas(), measured(a, a))
        assert_allclose(source.top(1, **span)[0].value, expected.max(axis=None))
        assert_allclose(source.svd(1, **span).s, np.linalg.norm(expected, 2))
        fit = source.regress("total", columns=["home"], **span)
        assert_allclose(fit.coefficients, np.linalg.lstsq(a[["home"]], b["total"])[0])
    span = source.top(a_last="3d", b_last="2d", half_life="1d").span
    assert (span.since, span.until) == (midnight(1), midnight(4))
    assert (span.a_since, span.b_since) == (midnight(1), midnight(2))
    assert span.half_life
    assert source.product(last="9d").notices

    history = source.history(a="home", b="total")
    assert isinstance(history, History)
    assert (history.a, history.b, history.measure) == ("home", "total", "value")
    assert list(history.starts) == [midnight(day) for day in range(4)]
    assert_allclose(history.values, [0, 4, 11, 28])
    assert_allclose(history.stderr, 0, atol=1e-6)
    assert (history.exact, history.gaps, history.span.until) == (True, 0, midnight(4))
    has(history.to_pandas(), "value stderr")
    assert_allclose(pickle.loads(pickle.dumps(history)).values, history.values)
    assert_allclose(source.history("home", "total", cells="present", last="2d").values, [1, 1])
    options = {"gram": "a", "measure": "jaccard", "since": midnight(2), "until": midnight(3)}
    assert_allclose(source.history("home", "cart", **options).values, [1 / 3])


def check_sampling():
    keys = np.arange(40_000)
    sketch = ProductSketch(method="adaptive", memory="50kB")
    sketch.a.add(keys, keys % 4, np.ones(len(keys)))
    sketch.b.add(keys[::4], ["bought"] * 10_000, np.ones(10_000))
    sketch.save("sampled.npz")
    for each in (sketch, ProductSketch.load("sampled.npz"), pickle.loads(pickle.dumps(sketch))):
        assert (each.exact, each.memory) == (False, 50_000)
        assert each.nbytes <= 50_000
        found = each.product("0", "bought")
        assert not found.exact
        assert abs(found.values.item() - 10_000) < 6 * found.stderr.item() + 100
        best = each.top(by="lift", sure=True)[0]
        assert (best.a, best.b) == ("0", "bought")
        assert abs(best.score - 4) <= 6 * best.score_stderr + 0.5
    assert not ProductSketch(memory="1MB").merge(sketch).exact


def library():
    exact = filled(ProductSketch(memory="1MiB"))
    assert (exact.method, exact.memory, exact.exact) == ("adaptive", 2**20, True)
    assert ProductSketch(memory=50_000, max_columns=100_000).memory == 50_000
    check_questions(exact)
    check_questions(filled(ProductSketch(method="sample")))
    check_questions(ProductSketch(memory="2MB").merge(exact))
    assert (exact.product().span, exact.product().rejected) == (None, 0)
    check_sampling()

    linear = filled(ProductSketch(size=64))
    assert (linear.memory, linear.exact, linear.product().exact) == (None, False, False)
    names, left = linear.a.projection()
    right = linear.b.projection(columns=["total"])
    assert (sorted(names), right.columns) == (["blog", "cart", "home"], ["total"])
    assert_allclose(left.T @ right.values, linear.product(names, "total").values)
    with raises(InputError):
        exact.product(last="1d")
    with raises(InputError):
        exact.history("home", "total")

    windowed = filled(ProductSketch(memory="1MB", window="4d", pane="1d"), timed=True)
    windowed.save("windowed.npz")
    check_spans(ProductSketch.load("windowed.npz"))
    longer = ProductSketch(memory="2MB", window=timedelta(weeks=1), pane=timedelta(days=1))
    same(longer.merge(windowed).product().to_pandas(), measured(*matrices()))
    with raises(IncompatibleError):
        ProductSketch(memory="1MB", window="4d", pane="1h").merge(windowed)
    with raises(InputError) as caught:
        windowed.a.add(["u1"], ["home"], [1], time="2150-01-01")
    assert caught[0].reason == "bad_time"
    for method in ("adaptive", "sample", "countsketch"):
        moving = ProductSketch(method=method, window="2d", pane="1d")
        moving.a.add(["u1", "u1"], ["old", "new"], [1, 2], time=[spelled(0), spelled(2)])
        moving.b.add_rows(["u1"], np.array([[5.0]]), ["total"], time=midnight(3))
        found = pickle.loads(pickle.dumps(moving)).product()
        assert (found.a_columns, found.values.item()) == (["new"], 10)

    assert Entry("a", "b", 1.0, 0.5, 1.0, score=2.0, score_stderr=0.1).score == 2
    assert errors.IncompleteAnswerWarning is IncompleteAnswerWarning
    assert issubclass(IncompleteAnswerWarning, Warning)


def write_file(name, cells):
    cells.assign(at=cells["day"].map(spelled)).to_csv(name, index=False)


def files():
    write_file("views.csv", VIEWS)
    write_file("orders.csv", ORDERS)
    layout = "--row key --column column --value value"
    window = "--memory 1MB --window 4d --pane 1d"
    recent = f"--last 3d --a-last 3d --b-last 2d --until {spelled(4)} --half-life 2d"
    a, b = matrices([1, 2, 3], [2, 3], half_life=2)

    line = f"multiply views.csv orders.csv {layout} --a-time at --b-time at {window} {recent}"
    answer = json.loads(run(f"{line} --measure cosine --save saved.npz --format json"))
    same(table_of(answer), measured(a, b, "cosine"))
    line = f"multiply views.csv {layout} --time at --since {spelled(0)} -k 1 --by lift --gram a"
    line += " -a home -b cart -b blog --per-column --cells present --min-keys 2 --sure"
    (row,) = rows_of(run(line, memory="1MB", window="4d", pane="1d"))
    assert (row["a"], row["b"], float(row["value"])) == ("home", "cart", 3)
    assert_allclose([float(row["score"]), float(row["score_stderr"])], [6 * 3 / 15, 0], atol=1e-5)

    def ask(line):
        return json.loads(run(f"query --snapshot saved.npz --format json {line}"))

    answer = ask(f"product --measure lift --cells sum {recent}")
    same(table_of(answer), measured(a, b, "lift"))
    answer = ask(f"gram --measure cosine --cells present {recent}")
    same(table_of(answer), measured(present(a), present(a), "cosine"))
    line = "top --by jaccard --gram a --a home --b cart --per-column --cells present --min-keys 2"
    (entry,) = ask(f"{line} --sure {recent}")["entries"]
    assert_allclose(entry["score"], measured(a, a, "jaccard").loc["home", "cart"])
    assert_allclose(ask(f"svd --rank 1 {recent}")["s"], np.linalg.norm(measured(a, b), 2))
    answer = ask(f"regression --target total --column home --intercept --labelled {recent}")
    labelled = b["total"] != 0
    line_fit = np.polyfit(a.loc[labelled, "home"], b.loc[labelled, "total"], 1)
    assert_allclose([*answer["coefficients"], answer["intercept"]], line_fit)
    line = "history -a home -b cart --gram a --measure jaccard --cells present"
    assert_allclose(ask(f"{line} --since {spelled(2)} --until {spelled(3)}")["values"], [1 / 3])


def publish_with_times(brokers, a, mapped, b):
    """The views and the orders, in every form that has a time."""
    write_file("views.csv", VIEWS[:-1])
    line = f"publish views.csv --topic {a} --row key --column column --value value --time at"
    run(line, brokers=brokers, client_settings="request.timeout.ms=60000,client.id=frozen")
    packed = {
        "version": 2,
        "layout": "cells",
        "key_type": "int64",
        "keys": struct.pack("<q", 7),
        "columns": ["total"],
        "codes": struct.pack("<H", 0),
        "values": struct.pack("<d", 8),
        "times": struct.pack("<q", START + DAY),
    }
    first = {"row": "u1", "column": "total"}
    second = {"rows": ["u2", "u2"], "columns": ["total", "tip"], "values": [4, 2]}
    undone = {"row": 7, "column": "total", "value": -8, "time": spelled(1)}
    third = {"row": "u3", "values": {"total": 7}, "time": 1000 * (START + 3 * DAY)}
    with closing(KafkaProducer(bootstrap_servers=brokers)) as producer:
        send(
            producer,
            b,
            first | {"value": 25, "time": spelled(2)},
            first | {"value": 30, "time": spelled(3), "old": 25, "old_time": spelled(2)},
            second | {"time": [spelled(1), START + 2 * DAY]},
            msgpack.packb(packed),
            f"{json.dumps(undone)}\n{json.dumps(third)}".encode(),
            first | {"value": 1, "time": "2150-01-01T00:00:00Z"},
            first | {"value": 1, "time": spelled(-9)},
        )
        view = {"user": "u6", "home": 3, "at": spelled(2)}
        send(producer, mapped, view, view | {"user": None})
        stamp = 1000 * (START + 3 * DAY)
        send(producer, b, {"row": "u4", "column": "tip", "value": 1}, timestamp_ms=stamp)
    with Publisher(brokers, b, client_settings={"request.timeout.ms": 60_000}) as publisher:
        publisher.add(["u5", "u6"], ["total", "total"], [11, 6], time=[midnight(2), midnight(3)])
        publisher.add_rows(["u7"], np.array([[9.0]]), ["tip"], time=spelled(2))


def check_routes(http):
    def ask(route, fields):
        body = get(http, f"/v1/{route}")
        has(body, f"{fields} {ANSWER_FIELDS} span offsets state error")
        assert (body["exact"], body["rejected"], body["gaps"]) == (True, 1, 0)
        return body

    a, b = matrices([1, 2, 3], [2, 3], half_life=2)
    body = ask("product?measure=lift&cells=sum&a_last=3d&b_last=2d&half_life=2d", "measure")
    same(table_of(body), measured(a, b, "lift"))
    has(body["span"], "since until")
    assert ask("gram?column=home&cells=present&last=1d", "measure")["values"] == [[1]]
    route = "top?by=lift&gram=a&a=home&b=cart&per_column=true&min_keys=2&sure=true&cells=present"
    (entry,) = ask(route, "by")["entries"]
    has(entry, "a b value stderr cosine score score_stderr")
    assert entry["value"] == 3
    has(rows_of(http.get(f"/v1/{route}&format=csv").text)[0], "a b value score score_stderr")
    route = "regression?target=total&column=home&intercept=true&labelled=true"
    assert ask(route, "intercept intercept_stderr")["intercept"] is not None
    assert ask("svd?rank=1", "noise_floor")["significant"] == 1
    route = f"history?a=home&b=total&since={spelled(1)}&until={spelled(3)}"
    assert ask(route, "a b measure starts stderr")["values"] == [4, 11]
    rows = rows_of(http.get(f"/v1/{route}&format=csv").text)
    assert [float(row["value"]) for row in rows] == [4, 11]
    found = get(http, "/v1/columns?contains=o&limit=1")
    assert (found["a"]["matching"], len(found["a"]["names"])) == (2, 1)
    assert (found["b"]["matching"], found["b"]["names"]) == (1, ["total"])


def workers(brokers):
    stem = new_stem()
    a = f"{stem}-a"
    b = f"{stem}-b"
    mapped = f"{stem}-mapped"
    create(brokers, a, mapped, b)
    publish_with_times(brokers, a, mapped, b)
    Path("tier.toml").write_text(f"""
        memory = "1MB"
        window = "4d"
        pane = "1d"
        partials = "{stem}"
        partial_seconds = 0.2
        kafka = {{ brokers = "{brokers}", transactional_id_prefix = "{stem}-" }}
        a = [
            {{ topic = "{a}" }},
            {{ topic = "{mapped}", row = "user", values = ["home"], time = "at" }},
        ]
        b = {{ topic = "{b}" }}
    """)
    flags = "tier.toml --memory 1MB --window 4d --pane 1d"
    settings = {"memory": "1MB", "window": "4d", "pane": "1d", "transactional_id_prefix": stem}
    with (
        running(f"worker {flags} --transactional-id-prefix {stem} --state w", **settings) as worker,
        running(f"serve {flags}", **settings) as http,
        client_of(http) as client,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        assert client.history("home", "total", fresh=True, timeout=90).rejected == 1
        assert IncompleteAnswerWarning in [each.category for each in caught]
        assert client.top().notices
        check_questions(client)
        check_spans(client)
        same(client.snapshot().product(last="1d").to_pandas(), measured(*matrices([3], [3])))
        check_routes(http)
        line = f"query --url {http.base_url} --fresh --timeout 90 history -a home -b total"
        assert [float(row["value"]) for row in rows_of(run(f"{line} --last 2d"))] == [11, 28]

        status = client.status()
        assert status["rejected_by_reason"]["bad_time"] == 1
        assert status["sketch"]["window"]
        assert metric(http, "window_start_timestamp_seconds") == START
        assert metric(http, "window_end_timestamp_seconds") == START + 4 * DAY
        assert metric(http, "window_age_seconds") > 0
        assert metric(http, "updates_expired_total") == 1
        has(get(worker, "/v1/status"), "sampling_rate skipped")
        skipped = {"topic": mapped, "reason": "null_key"}
        eventually(lambda: metric(worker, "worker_events_skipped_total", **skipped) == 1)


AVRO_SCHEMA = json.dumps(
    {
        "type": "record",
        "name": "Order",
        "fields": [{"name": "user", "type": "string"}, {"name": "total", "type": "double"}],
    }
)
PROTO_SCHEMA = """
    syntax = "proto3";
    message Other { bool unused = 1; }
    message Order { string user = 1; double total = 2; }
"""
# By the end of its topic's name. Each adds to columns of its own.
MAPPINGS = {
    "events": """
        row = "user"
        values = ["total", "gift", "extra.tip"]
        prefix = "event."
        event_id = "id"
        remember_ids = 10
        [b.where]
        type = ["paid", "refund"]
        size = { min = 1, max = 9 }
        id = { exists = true }
        user = { not = "test" }
    """,
    "items": """
        each = ["orders", "orders.items"]
        row = "$key.user"
        column = "orders.items.sku"
        value = { product = ["orders.items.count", "orders.items.price"] }
        where = { "$headers.type" = "paid" }
    """,
    "hours": """
        row = ["site", { time = "at", every = "1h" }]
        values = ["load"]
    """,
    "sites": """
        row = ["site", { time = "$timestamp", every = "1h" }]
        column = "$topic"
        value = 1
    """,
    "changes": """
        changes = "debezium"
        event_id = ["source.lsn", "op", "$key"]
        row = "user"
        values = ["owed"]
    """,
    "registry": """
        row = "user"
        values = ["total"]
        prefix = "registry."
    """,
    "avro": """
        schema = "order.avsc"
        row = "user"
        values = ["total"]
        prefix = "avro."
    """,
    "protobuf": """
        schema = "order.proto#Order"
        framing = "none"
        row = "user"
        values = ["total"]
        prefix = "protobuf."
    """,
}


@contextmanager
def schema_registry(ca_file, server_pem):
    """It has the Avro schema as number 1, and asks for a client certificate and a login."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            login = base64.b64encode(b"me:secret").decode()
            if self.headers["Authorization"] != f"Basic {login}":
                status = 401
                body = {"error_code": 401}
            elif self.path.partition("?")[0] == "/schemas/ids/1":
                status = 200
                body = {"schema": AVRO_SCHEMA}
            else:
                status = 404
                body = {"error_code": 40403}
            content = json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ca_file)
    context.load_cert_chain(server_pem)
    context.verify_mode = ssl.CERT_REQUIRED
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"https://127.0.0.1:{server.server_port}"
        server.shutdown()


def publish_for_mappings(producer, stem):
    def paid(number, **fields):
        return {"id": number, "type": "paid", "size": 1, "user": "u1"} | fields

    def change(number, op, before, after):
        return {"op": op, "before": before, "after": after, "source": {"lsn": number}}

    views = [{"user": "u1", "page": "home", "count": count} for count in (9, 2)]
    send(producer, f"{stem}-views-eu", *views, key=b"u1")
    send(producer, f"{stem}-views-us", {"page": "home", "count": 5}, None, key=b"u2")
    send(producer, f"{stem}-sites", {"site": "s1"}, timestamp_ms=1000 * (START + 1200))
    send(
        producer,
        f"{stem}-events",
        paid(1, total="99.50", gift=True, unused=float("nan")),
        paid(1, total=1000),
        paid(2, total=1000, type="cart"),
        [paid(3, total={"scale": 2, "value": "Jt4="}), paid(4, total=1000, user=None)],
        {"schema": {"type": "struct", "fields": []}, "payload": paid(5, total=1)},
        msgpack.packb(paid(6, extra='{"tip": 3}')),
    )
    items = [{"sku": "pen", "count": 2, "price": 1.5}, {"sku": "ink", "count": 1, "price": 4}]
    record = {"key": b'{"user": "u1"}', "headers": [("type", b"paid")]}
    send(producer, f"{stem}-items", {"orders": [{"items": items}]}, **record)
    send(producer, f"{stem}-hours", {"site": "s1", "at": START + 3000, "load": 5})
    owed = [{"user": "u1", "owed": amount} for amount in (30, 35, 8)]
    send(
        producer,
        f"{stem}-changes",
        change(1, "c", None, owed[0]),
        change(2, "u", owed[0], owed[1]),
        key=b"1",
    )
    created = change(3, "c", None, owed[2])
    send(producer, f"{stem}-changes", created, change(4, "d", owed[2], None), None, key=b"2")
    send(producer, f"{stem}-changes", {"user": "u1", "owed": 1}, key=b"no change")
    framed = b"\0\0\0\0\1" + b"\x04u1" + struct.pack("<d", 12)
    send(producer, f"{stem}-registry", framed)
    send(producer, f"{stem}-avro", framed)
    send(producer, f"{stem}-protobuf", b"\x0a\x02u1\x11" + struct.pack("<d", 13))


def mappings(brokers, ca_file, server_pem, client_pem):
    stem = new_stem()
    create(brokers, *(f"{stem}-{name}" for name in ("views-eu", "views-us", *MAPPINGS)))
    with closing(KafkaProducer(bootstrap_servers=brokers)) as producer:
        publish_for_mappings(producer, stem)
    Path("order.avsc").write_text(AVRO_SCHEMA)
    Path("order.proto").write_text(PROTO_SCHEMA)
    Path("password").write_text("secret")
    registry = {
        "schema_registry_username": "me",
        "schema_registry_ca_file": ca_file,
        "schema_registry_cert_file": client_pem,
        "schema_registry_key_file": client_pem,
    }
    with schema_registry(ca_file, server_pem) as url:
        keys = registry | {"schema_registry": url, "schema_registry_password_file": "password"}
        kafka_lines = "\n".join(f'{key} = "{value}"' for key, value in keys.items())
        config = f"""
            memory = "1MB"
            remember_ids = 1000
            top_pairs = 100
            quality_seconds = 0.2
            [kafka]
            brokers = "{brokers}"
            {kafka_lines}
            [kafka.client_settings]
            request.timeout.ms = 60000
            client.rack = "rack"
            fetch.min.bytes = 1
            fetch.max.bytes = 10_000_000
            max.partition.fetch.bytes = 1_000_000
            [a]
            topic_pattern = "{stem}-views-.*"
            changes = "upsert"
            row = "$key"
            column = "page"
            value = "count"
        """
        for name, lines in MAPPINGS.items():
            config += f'\n[[b]]\ntopic = ["{stem}-{name}"]\n{lines}'
        Path("shop.toml").write_text(config)
        with running(f"serve shop.toml --schema-registry {url} --on-gap skip") as http:
            check_mapped(http, stem)
        assert "pen" in run("preview shop.toml -n 20")
        line = f"preview --brokers {brokers} --topic-a {stem}-views-eu --topic-b {stem}-registry"
        line += f" --client kafka-python --schema-registry {url} --messages 3"
        draft = run(line, schema_registry=url, schema_registry_password="secret", **registry)
        has(tomllib.loads(draft), "a b")


def check_mapped(http, stem):
    product = table_of(get(http, "/v1/product?fresh=true&timeout=90"))
    expected = {
        "event.total": 200,
        "event.gift": 1,
        "event.extra.tip": 3,
        "pen": 3,
        "ink": 4,
        "owed": 35,
        "registry.total": 12,
        "avro.total": 12,
        "protobuf.total": 13,
    }
    assert_allclose(product.loc["home", list(expected)] / 2, list(expected.values()))
    assert table_of(get(http, "/v1/gram?side=b")).loc[f"{stem}-sites", "load"] == 5
    assert table_of(get(http, "/v1/gram?side=a")).loc["home", "home"] == 4

    status = get(http, "/v1/status")
    assert (status["skipped"], status["rejected"], status["exact_until"]) == (4, 1, None)
    assert status["last_rejected"]
    sketch = status["sketch"]
    assert (sketch["exact"], sketch["sampling_rate"], sketch["memory"]) == (True, 1, 10**6)
    assert sketch["window"] is None
    for reason in ("filtered", "null_key", "duplicate"):
        assert status["skipped_by_reason"][reason] == 1
        assert metric(http, "events_skipped_total", topic=f"{stem}-events", reason=reason) == 1
    assert metric(http, "events_skipped_total", reason="tombstone") == 1
    assert metric(http, "messages_rejected_total", reason="bad_change") == 1
    assert metric(http, "side_cells_total", side="a") == 3
    assert metric(http, "memory_limit_bytes") == 10**6
    assert metric(http, "exact") == 1
    assert metric(http, "sampling_rate_ratio") == 1
    assert metric(http, "omitted_keys") == 0
    pair = {"a": "home", "b": "owed", "by": "correlation"}
    eventually(lambda: metric(http, "top_pair_value", **pair) == 70)
    assert metric(http, "top_pair_stderr", **pair) >= 0
    assert metric(http, "top_pair_score", **pair) is not None
    letter = Path("streamsketch-state/dead-letters.jsonl").read_text().splitlines()[0]
    assert json.loads(letter)["key"] == "no change"


def tokens(brokers, ca_file, token_url, client_id, client_secret):
    """A service with only A, which logs in with tokens and passes its memory."""
    Path("secret").write_text(client_secret)
    login = {
        "security_protocol": "SASL_PLAINTEXT",
        "sasl_mechanism": "OAUTHBEARER",
        "sasl_username": client_id,
        "sasl_password_file": "secret",
        "oauth_token_url": token_url,
        "oauth_scope": "read",
        "oauth_audience": "kafka",
        "oauth_extensions": "pool=one",
        "oauth_ca_file": ca_file,
    }
    topic = new_stem()
    keys = np.arange(40_000)
    with Publisher(brokers, topic, create=True, security=KafkaSecurity(**login)) as publisher:
        publisher.add_rows(keys, np.ones((len(keys), 2)), ["milk", "tea"])
    lines = [f'{key} = "{value}"' for key, value in login.items()]
    Path("login.toml").write_text("\n".join(["[kafka]", *lines]))
    line = f"serve login.toml --brokers {brokers} --topic-a {topic} --memory 50kB"
    with running(line) as http, client_of(http) as client:
        (entry,) = client.top(gram="a", a="milk", fresh=True)
        assert entry.b == "tea"
        assert abs(entry.value - 40_000) < 6 * entry.stderr + 400
        status = client.status()
        assert status["sketch"]["exact"] is False
        assert status["sketch"]["bytes"] <= 50_000
        assert 0 < status["sketch"]["sampling_rate"] < 1
        assert status["exact_until"] > START
        assert metric(http, "exact") == 0
        assert 0 < metric(http, "sampling_rate_ratio") < 1
        assert metric(http, "exact_until_timestamp_seconds") > START

    os.environ.update(variables(**login))
    from_variables = KafkaSecurity.from_environment()
    assert {name: getattr(from_variables, name) for name in login} == login
    signed = KafkaSecurity(security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM")
    assert signed.sasl_mechanism == "AWS_MSK_IAM"


PARTS = {
    "library": library,
    "files": files,
    "workers": workers,
    "mappings": mappings,
    "tokens": tokens,
}

if __name__ == "__main__":
    os.environ["NO_PROXY"] = "*"
    PARTS[sys.argv[1]](*sys.argv[2:])
    print("passed")
