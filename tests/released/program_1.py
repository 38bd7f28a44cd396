"""A user's program, written against release b23c726. It must keep working, so never edit it.

It uses every public function, class, argument, flag, variable, route, config key and metric of that
release, and nothing of this repository's tests. Run it in an empty folder:

    python program_1.py library|linalg|files|demo
    python program_1.py service|workers BROKERS
    python program_1.py security SASL_SSL_BROKERS SSL_BROKERS CA_FILE CLIENT_PEM USER PASSWORD
"""

import copy
import csv
import io
import json
import os
import pickle
import re
import socket
import struct
import subprocess
import sys
import time
import uuid
import warnings
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import msgpack
import numpy as np
import openpyxl
import pandas as pd
import scipy.sparse
from kafka import KafkaProducer
from numpy.testing import assert_allclose
from prometheus_client.parser import text_string_to_metric_families

import streamsketch
from streamsketch import (
    SVD,
    BrokerError,
    Client,
    DeliveryError,
    Entry,
    Estimate,
    IncompatibleError,
    InputError,
    KafkaSecurity,
    ProductSketch,
    Publisher,
    Regression,
    ServiceError,
    SnapshotError,
    StaleAnswerWarning,
    StreamsketchError,
    Top,
    errors,
    linalg,
)

COMMAND = [sys.executable, "-m", "streamsketch"]
KEYS = ["u1", "u2", "u3"]
A = pd.DataFrame({"clicks": [2.0, 1, 0], "views": [0.0, 5, 1]}, KEYS)
B = pd.DataFrame({"total": [30.0, 4, 1], "items": [1.0, 2, 3]}, KEYS)
EXACT = (A.T @ B).to_numpy()

PROCESS_METRICS = {
    "info": "client kernels method version",
    "state": "state",
    "dead_letters_lost_total": "",
    "batch_duration_seconds_bucket": "le",
}
SERVER_METRICS = {
    "messages_applied_total": "topic",
    "cells_applied_total": "topic",
    "messages_rejected_total": "reason topic",
    "lag_messages": "partition topic",
    "lag_seconds": "partition topic",
    "gaps_skipped_total": "",
    "checkpoint_duration_seconds_bucket": "le",
    "query_duration_seconds_bucket": "le query",
    "checkpoint_age_seconds": "",
    "checkpoint_bytes": "",
    "checkpoint_failures_total": "",
    "sketch_bytes": "",
    "columns_limit": "",
    "columns": "side",
    "frobenius_norm": "matrix",
    "expected_error": "",
    "relative_error_ratio": "",
    "pair_value": "a b",
    "pair_stderr": "a b",
}
WORKER_METRICS = {
    "worker_messages_applied_total": "topic",
    "worker_cells_applied_total": "topic",
    "worker_messages_rejected_total": "reason topic",
    "worker_partitions": "",
    "worker_partials_total": "",
    "worker_partial_bytes_total": "",
    "worker_partials_dropped_total": "",
}
REASONS = (
    "empty unknown_format malformed too_large bad_shape missing_field bad_key bad_column "
    "bad_value column_limit"
)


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
        time.sleep(0.05)
    return result


def variables(**settings):
    return os.environ | {f"STREAMSKETCH_{k.upper()}": str(v) for k, v in settings.items()}


def run(line, status=0, stdin=None, **settings):
    done = subprocess.run(
        [*COMMAND, *line.split()],
        input=stdin,
        capture_output=True,
        text=True,
        timeout=120,
        env=variables(**settings),
    )
    assert done.returncode == status, (line, done.stderr)
    return done.stdout


def entries(text):
    return {(row["a"], row["b"]): float(row["value"]) for row in csv.DictReader(io.StringIO(text))}


@contextmanager
def running(line, **settings):
    """Yields the URL of a server or a worker, and stops it with SIGTERM."""
    log = Path(f"{uuid.uuid4()}.log")
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*COMMAND, *line.split()], stdout=output, stderr=output, env=variables(**settings)
        )

    def url():
        assert process.poll() is None, log.read_text()
        return re.search(r"http://\S+:\d+", log.read_text())

    try:
        yield eventually(url)[0]
        process.terminate()
        assert process.wait(30) == 0
    finally:
        process.kill()


def new_topics(brokers, count, **options):
    names = [f"frozen-{uuid.uuid4().hex[:12]}" for _ in range(count)]
    for name in names:
        Publisher(brokers, name, create=True, **options).close()
    return names


def send(brokers, topic, *messages):
    with closing(KafkaProducer(bootstrap_servers=brokers)) as producer:
        for each in messages:
            payload = each if isinstance(each, bytes) else json.dumps(each).encode()
            producer.send(topic, payload).get(60)


def samples(text):
    families = text_string_to_metric_families(text)
    return [sample for family in families for sample in family.samples]


def check_metrics(text, expected):
    labels = {sample.name: " ".join(sorted(sample.labels)) for sample in samples(text)}
    assert {name: labels.get(f"streamsketch_{name}") for name in expected} == expected


def filled(sketch):
    sketch.a.add(rows=["u1", "u2"], columns=["clicks", "clicks"], values=[2, 1])
    sketch.a.add_rows(rows=KEYS, matrix=scipy.sparse.csr_array(A[["views"]]), columns=["views"])
    sketch.b.add_rows(KEYS, B)
    return sketch


def check_queries(source, **waiting):
    """Of a sketch or a client that holds A and B with no error."""
    product = source.product(a=["clicks", "views"], b=["total", "items"], **waiting)
    assert isinstance(product, Estimate)
    assert (product.a_columns, product.b_columns) == (list(A), list(B))
    assert_allclose(product.values, EXACT)
    assert_allclose(product.a_norms, np.linalg.norm(A, axis=0))
    assert_allclose(product.cosine, EXACT / np.outer(product.a_norms, product.b_norms))
    assert product.error_bound >= product.stderr.max() >= 0
    assert isinstance(product.offsets, dict)
    for what in ("values", "stderr", "cosine"):
        assert_allclose(product.to_pandas(what=what), getattr(product, what))
    has(product.to_pandas("pairs"), "a b value stderr")
    assert source.product("views", "total", **waiting).values.item() == 21
    assert source.product(**waiting).to_pandas().loc["clicks", "total"] == 64

    top = source.top(k=2, by="value", **waiting)
    assert isinstance(top, Top)
    assert isinstance(top, list)
    assert isinstance(top[0], Entry)
    assert [(e.a, e.b, e.value) for e in top] == [("clicks", "total", 64), ("views", "total", 21)]
    assert top[0].stderr >= 0
    assert_allclose(source.top(1, "cosine", **waiting)[0].cosine, product.cosine.max())
    has(top.to_pandas(), "a b value stderr cosine")
    assert top.offsets == product.offsets

    assert_allclose(source.gram(side="b", columns=list(B), **waiting).values, B.T @ B)
    assert source.gram(**waiting).values.shape == (2, 2)

    fit = source.regress(target="total", ridge=0.5, columns=list(A), **waiting)
    assert isinstance(fit, Regression)
    assert (fit.target, fit.columns, fit.rank) == ("total", list(A), 2)
    assert_allclose(fit.coefficients, np.linalg.solve(A.T @ A + np.eye(2) / 2, EXACT[:, 0]))
    assert (fit.stderr.shape, fit.residual_norm > 0, fit.offsets) == ((2,), True, top.offsets)
    has(fit.to_pandas(), "coefficient stderr")

    svd = source.svd(rank=2, **waiting)
    assert isinstance(svd, SVD)
    u, s, vt = svd
    assert_allclose(s, np.linalg.svd(EXACT)[1])
    table = pd.DataFrame(svd.u * svd.s @ svd.vt, svd.a_columns, svd.b_columns)
    assert_allclose(table.loc[list(A), list(B)], EXACT)
    assert (u.shape, vt.shape, svd.stderr.shape) == ((2, 2), (2, 2), (2,))
    assert (svd.error_bound >= 0, svd.offsets) == (True, top.offsets)
    has(svd.to_pandas(), "component singular_value stderr side column weight")
    for result in (product, top, fit, svd):
        assert "clicks" in repr(result)
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    with raises(errors.UnknownColumnError):
        source.product(a="absent", **waiting)
    with raises(errors.UsageError):
        source.top(0, **waiting)


def library():
    assert isinstance(streamsketch.__version__, str)
    plain = filled(ProductSketch())
    assert (plain.method, plain.size, plain.seed, plain.repeats) == ("countsketch", 4096, 0, 1)
    assert (plain.nbytes, plain.a.columns, plain.b.columns) == (4 * 4096 * 8, list(A), list(B))
    check_queries(plain)
    check_queries(filled(ProductSketch(method="sample", budget=100)))
    for method in ("countsketch", "sparse-jl", "rademacher", "gaussian"):
        found = filled(ProductSketch(2048, 3, method, repeats=3)).product()
        assert np.all(np.abs(found.values - EXACT) < 5 * found.stderr)
    sized = ProductSketch.for_error(eps=0.1, delta=0.05, seed=1, method="sparse-jl", sparsity=2)
    assert (sized.size, sized.seed, sized.method) == (4000, 1, "sparse-jl")

    plain.save(path=Path("saved.npz"))
    twins = plain.copy(), copy.copy(plain), copy.deepcopy(plain), pickle.loads(pickle.dumps(plain))
    for twin in (*twins, ProductSketch.load(path="saved.npz")):
        assert twin.merge(other=plain) is twin
        assert_allclose(twin.product().values, 4 * EXACT)
    assert_allclose(plain.product().values, EXACT)
    has(np.load("saved.npz"), "header a b checksum")

    class Mine(ProductSketch):
        pass

    assert type(Mine.load("saved.npz").copy()) is Mine

    limited = ProductSketch(size=8, seed=1, max_columns=1, max_value=10, max_bytes=1024)
    for cells, reason in (
        (([1, 1], ["x", "y"], [1, 1]), "column_limit"),
        (([1], ["x"], [11]), "bad_value"),
    ):
        with raises(InputError) as caught:
            limited.a.add(*cells)
        assert (caught[0].reason, limited.a.columns) == (reason, [])
    with raises(IncompatibleError):
        limited.merge(plain)
    Path("damaged.npz").write_bytes(b"no")
    with raises(SnapshotError):
        ProductSketch.load("damaged.npz")

    assert Top([Entry("a", "b", 1.0, 0.5, 1.0)], offsets={"t": {0: 1}})[0].stderr == 0.5
    one, square = np.ones(1), np.ones((1, 1))
    assert Estimate(["a"], ["b"], square, square, 1.0, one, one, {}).cosine.item() == 1
    assert Regression("b", ["a"], one, one, 1, 0.0, {}).rank == 1
    assert SVD(["a"], ["b"], square, one, square, one, 2.0, {}).error_bound == 2
    for kind in (InputError, IncompatibleError, SnapshotError):
        assert issubclass(kind, ValueError)
    for kind in (InputError, IncompatibleError, SnapshotError, BrokerError, ServiceError):
        assert issubclass(kind, StreamsketchError)
        assert getattr(errors, kind.__name__) is kind
    assert issubclass(errors.UsageError, InputError)
    assert issubclass(errors.NewerSnapshotError, SnapshotError)
    assert isinstance(DeliveryError("cause", delivered=3), BrokerError)
    assert (DeliveryError("cause", 3).delivered, ServiceError("cause", 503).status) == (3, 503)


def matrices():
    rng = np.random.default_rng(0)
    a, b = rng.random((3000, 4)), rng.random((3000, 2))
    oblivious = ("countsketch", "sparse-jl", "rademacher", "gaussian", "fjlt")
    for method in (*oblivious, "uniform", "norm"):
        chosen = {"a": a, "b": b, "size": 500, "method": method, "repeats": 3, "rng": 1}
        values, stderr = linalg.matmul(**chosen, return_stderr=True)
        assert np.all(np.abs(values - a.T @ b) < 6 * stderr)
        left, right = linalg.matmul_factors(**chosen)
        assert_allclose(left.T @ right, values)
    for method in (*oblivious, "leverage"):
        short = linalg.embed(a=a, size=500, method=method, rng=rng)
        assert linalg.distortion(a=a, embedded=short) < 0.5
    for method in ("exact", "approximate"):
        assert_allclose(linalg.leverage_scores(a=a, method=method, rng=rng).sum(), 4, rtol=0.5)
    best, squares, *_ = np.linalg.lstsq(a, b)
    fit = linalg.lstsq(a=a, b=b, method="precondition", size=200, embedding="gaussian", rng=rng)
    assert isinstance(fit, linalg.LeastSquares)
    assert_allclose(fit.x, best)
    assert_allclose(fit.residual_norm**2, squares)
    assert (fit.rank, fit.size, fit.iterations > 0, fit.stderr.any()) == (4, 200, True, False)
    rough = linalg.lstsq(a, b, method="solve", rng=rng)
    assert np.all(np.abs(rough.x - best) < 6 * rough.stderr)
    low = linalg.low_rank(a=a, rank=2, size=4, rng=rng)
    assert isinstance(low, linalg.LowRank)
    u, s, vt = low
    assert_allclose(np.linalg.norm(a - low.u * low.s @ low.vt), low.residual_norm)
    assert (u.shape, s.shape, vt.shape) == ((3000, 2), (2,), (2, 4))


def write_odd_files():
    """One key, 3 April 2024 at 10:00 in Berlin, in files that need every flag."""
    text = "at!é!id\n03/04/2024 10:00!1,5!7\n04/04/2024 10:00!-999!8\nsum!9!9\n"
    Path("odd.csv").write_text(text, "cp437")
    book = openpyxl.Workbook()
    for name, amount in (("old", 1), ("new", 4)):
        sheet = book.create_sheet(name)
        sheet.append(["at", "kind", "amount"])
        sheet.append(["2024-04-03T08:00:00Z", "tip", amount])
    book.save("odd.xlsx")


def odd_flags(prefix):
    flags = (
        "row=at ignore=id missing=-999 decimal=comma dates=dmy timezone=Europe/Berlin "
        "delimiter=! encoding=cp437 footer=1"
    )
    return " ".join(f"--{prefix}{flag}" for flag in flags.split())


def files():
    assert run("--version").startswith("streamsketch ")
    has(run("-h").split(), "--help --install-completion --show-completion")
    write_odd_files()
    for odd, book in ("ab", "ba"):
        names = {odd: "odd.csv", book: "odd.xlsx"}
        flags = f"--{book}-row=at --{book}-column=kind --{book}-value=amount --{book}-sheet=new"
        found = entries(run(f"multiply {names['a']} {names['b']} {odd_flags(f'{odd}-')} {flags}"))
        assert found == {("é", "tip") if odd == "a" else ("tip", "é"): 6}
    assert entries(run(f"multiply odd.csv odd.csv {odd_flags('')}")) == {("é", "é"): 2.25}
    line = "multiply odd.xlsx odd.xlsx --row at --column kind --value amount --sheet new"
    assert entries(run(f"{line} --method sample --budget 9")) == {("tip", "tip"): 16}

    A.assign(id=KEYS).to_parquet("a.parquet")
    line = "multiply a.parquet - --row id --a-values clicks,views --b-values total,items"
    line += " --size 65536 --seed 5 --method sparse-jl --sparsity 2 --repeats 3 --max-columns 2"
    lines = B.assign(id=KEYS).to_json(orient="records", lines=True)
    answer = json.loads(run(f"{line} --save one.npz --format json", stdin=lines))
    assert_allclose(answer["values"], EXACT)
    Path("two.npz").write_bytes(Path("one.npz").read_bytes())
    run("merge one.npz two.npz --out both.npz")
    assert_allclose(ProductSketch.load("both.npz").product().values, 4 * EXACT)

    def ask(line):
        return json.loads(run(f"query {line} --snapshot one.npz", format="json"))

    assert_allclose(ask("product -a views --a clicks -b items --b total")["values"][1], [4, 64])
    assert ask("top --k 1 --by cosine")["entries"][0]["a"] == "clicks"
    assert_allclose(ask("gram --side B --column items")["values"], [[14]])
    assert_allclose(ask("regression --target total --ridge 3 --column clicks")["coefficients"], [8])
    assert_allclose(ask("svd --rank 1")["s"], np.linalg.svd(EXACT)[1][:1])
    assert ask("status")["sketch"]["sparsity"] == 2
    assert "clicks" in run("query top -k 1 --snapshot one.npz --format table")
    assert run("query product --snapshot one.npz --format csv").startswith("a,b,value,stderr\n")
    run("query top --snapshot absent.npz", status=1)
    run("query top --snapshot one.npz --by nothing", status=2)


def demo():
    assert run("demo --once --listen 127.0.0.1:0")
    run("demo --feed 127.0.0.1:1 --listen 127.0.0.1:0", status=2)


def check_routes(http):
    def get(route, fields):
        body = http.get(route).raise_for_status().json()
        has(body, f"{fields} offsets state error")
        return body

    matrix = "a_columns b_columns values stderr error_bound a_norms b_norms"
    product = get("/v1/product?a=views&a=clicks&b=total&fresh=true&timeout=60&format=json", matrix)
    assert product["values"] == [[21], [64]]
    assert get("/v1/gram?side=b&column=items", matrix)["values"] == [[14]]
    has(get("/v1/top?k=1&by=cosine", "entries")["entries"][0], "a b value stderr cosine")
    fit = "target columns coefficients stderr rank residual_norm"
    assert_allclose(
        get("/v1/regression?target=total&ridge=3&column=clicks", fit)["coefficients"], 8
    )
    assert len(get("/v1/svd?rank=1", "a_columns b_columns u s vt stderr error_bound")["s"]) == 1
    route = "/v1/heatmap?by=value&a_filter=CLI&b_filter=t&limit=1"
    picture = get(route, f"{matrix} cosine entries matching")
    assert (picture["values"], picture["matching"]) == ([[64]], [1, 2])
    for route, header in {
        "product?": "a,b,value,stderr",
        "gram?": "a,b,value,stderr",
        "top?": "a,b,value,stderr,cosine",
        "regression?target=total&": "column,coefficient,stderr",
        "svd?": "component,singular_value,stderr,side,column,weight",
    }.items():
        assert http.get(f"/v1/{route}format=csv").text.splitlines()[0] == header
    for route in ("product", "gram"):
        answer = http.get(f"/v1/{route}?format=npz")
        has(np.load(io.BytesIO(answer.content)), f"{matrix} meta")
        assert answer.headers["Streamsketch-State"] == "running"
    Path("backup.npz").write_bytes(http.get("/v1/snapshot?fresh=true").content)
    status = get(
        "/v1/status?fresh=true",
        "lag applied rejected rejected_by_reason cells topics inputs gaps partitions sketch "
        "checkpoint dead_letters_lost notices client kernels version",
    )
    has(status["sketch"], "method size seed sparsity repeats budget a_columns b_columns")
    has(status["sketch"], "max_columns bytes")
    has(status["checkpoint"], "age_seconds bytes failures error")
    has(status["partitions"][0], "topic partition offset lag lag_seconds")
    for route in ("/", "/docs", "/openapi.json", "/healthz", "/readyz"):
        assert http.get(route).status_code == 200
    for route, code in (("product?a=absent", 404), ("top?k=0", 422), ("gram?column=&column=", 400)):
        answer = http.get(f"/v1/{route}")
        assert (answer.status_code, "error" in answer.json()) == (code, True)


def service(brokers):
    a, b, letters = new_topics(brokers, 3)
    packed = {"version": 1, "key_type": "int64", "keys": struct.pack("<q", 7)}
    send(
        brokers,
        a,
        {"row": "u1", "column": "clicks", "value": 5, "old": 4},
        msgpack.packb({"row": "u1", "values": {"clicks": 3}, "old": {"clicks": 2}}),
        [{"rows": ["u2", 7], "columns": ["clicks", "views"], "values": [1, 3]}],
        msgpack.packb(
            packed | {"layout": "rows", "columns": ["views"], "values": struct.pack("<d", -1)}
        ),
        msgpack.packb(
            packed
            | {"layout": "cells", "columns": ["views"], "values": struct.pack("<d", -2)}
            | {"codes": struct.pack("<H", 0)}
        ),
        b"{broken",
    )
    options = {"security": KafkaSecurity(), "client": "confluent", "timeout": 60, "max_value": 9}
    with Publisher(brokers=brokers, topic=a, create=False, **options) as publisher:
        publisher.add(rows=["u2"], columns=["views"], values=[2])
        publisher.add_rows(rows=["u2"], matrix=np.ones((1, 1)), columns=["views"])
        publisher.flush()
        assert publisher.delivered == 2
    with raises(BrokerError):
        Publisher(brokers, f"{a}-absent")
    Path("views.csv").write_text("id,name,n\nu9,views,1\nu2,views,2\nu3,views,1\n")
    line = f"publish views.csv --topic {a} --row id --column name --value n --from-line 3"
    run(f"{line} --brokers {brokers} --create --timeout 60 --max-columns 1")
    write_odd_files()
    run(f"publish odd.csv --topic {a} --dry-run {odd_flags('')}")
    run(f"publish odd.xlsx --topic {a} --dry-run --row at --values amount --sheet new")
    send(brokers, b, *({"user": {"id": key}, **B.loc[key]} for key in KEYS))

    Path("token").write_text("secret\n")
    Path("all.toml").write_text(f"""
        method = "countsketch"
        size = 4096
        seed = 0
        repeats = 1
        max_columns = 9
        max_value = 1e9
        max_bytes = 10_000_000
        state = "state"
        listen = "127.0.0.1:0"
        no_auth = false
        token_file = "token"
        on_gap = "halt"
        checkpoint_seconds = 1
        quality_seconds = 0.2
        stall_seconds = 100
        kafka = {{ brokers = ["{brokers}"], group = "{a}", client = "kafka-python" }}
        a = {{ topic = "{a}" }}
        b = {{ topic = "{b}", row = ["user.id"], values = ["total", "items"] }}
        dead_letters = {{ topic = "{letters}", max_bytes = 100_000 }}
        watch = [{{ a = "clicks", b = "total" }}]
    """)
    with (
        running("serve all.toml", kernels="numpy") as url,
        Client(url=url, token="secret", timeout=60) as client,
        httpx.Client(base_url=url, headers={"Authorization": "Bearer secret"}, timeout=90) as http,
    ):
        check_queries(client, fresh=True, timeout=60)
        check_queries(client.snapshot(fresh=True, timeout=60))
        status = client.status(fresh=True, timeout=60)
        assert (status["rejected_by_reason"], status["kernels"]) == ({"malformed": 1}, "numpy")
        check_routes(http)
        eventually(lambda: 'pair_value{a="clicks",b="total"} 64' in http.get("/metrics").text)
        text = http.get("/metrics").text
        check_metrics(text, PROCESS_METRICS | SERVER_METRICS)
        has({sample.labels.get("reason") for sample in samples(text)}, REASONS)
        with raises(ServiceError) as caught, closing(Client(url)) as stranger:
            stranger.status()
        assert caught[0].status == 401
        for query in ("product", "top", "gram", "regression --target total", "svd", "status"):
            line = f"query {query} --url {url} --fresh --timeout 60 --format json"
            assert json.loads(run(line, token="secret"))["offsets"] == status["offsets"]
        assert entries(run("query top -k 1", url=url, token_file="token")) == {
            ("clicks", "total"): 64
        }

    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{unused.getsockname()[1]}"
        line = f"serve --brokers {nowhere} --state restored --initial backup.npz"
        with (
            running(line, config="all.toml") as url,
            Client(url, token="secret") as client,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            assert client.top(1)[0].value == 64
            assert StaleAnswerWarning in [each.category for each in caught]


def workers(brokers):
    a, b, letters = new_topics(brokers, 3)
    send(brokers, a, {"id": 1, "page": "home"}, {"id": 1, "page": "home"})
    send(brokers, b, {"id": 1, "kind": "tip", "amount": 4})
    history = ProductSketch(64, 1, "sparse-jl", sparsity=1)
    history.b.add([1], ["tip"], [1])
    history.save("history.npz")
    Path("tier.toml").write_text(f"""
        sparsity = 1
        budget = 0
        partials = "{a}-partials"
        initial = "history.npz"
        partial_seconds = 0.2
        session_seconds = 6
        a = {{ row = "id", column = "page", value = 1 }}
        b = {{ row = "id", column = "kind", value = "amount" }}
    """)
    settings = {
        "brokers": brokers,
        "topic_a": a,
        "topic_b": b,
        "group": a,
        "partials": f"{a}-partials",
        "state": "state",
        "listen": "127.0.0.1:0",
        "size": 64,
        "seed": 1,
        "method": "sparse-jl",
        "sparsity": 1,
        "repeats": 1,
        "budget": 0,
        "max_columns": 5,
        "on_gap": "skip",
        "dead_letter_topic": letters,
        "client": "confluent",
    }
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())
    as_variables = settings | {"no_auth": 1, "checkpoint_seconds": 1, "initial": "history.npz"}
    with running(f"worker tier.toml {flags} --no-auth") as worker:
        for line, given in (
            (f"serve tier.toml {flags} --no-auth --checkpoint-seconds 1", {}),
            ("serve tier.toml", as_variables),
        ):
            with running(line, **given) as url, Client(url, timeout=90) as client:
                assert client.product(fresh=True).values.item() == 10
                status = client.status()
                assert (status["sketch"]["max_columns"], status["sketch"]["size"]) == (5, 64)
        status = httpx.get(f"{worker}/v1/status").json()
        has(status, "state error applied rejected assigned_partitions partials sketch")
        has(status["partials"], "committed bytes dropped")
        check_metrics(httpx.get(f"{worker}/metrics").text, PROCESS_METRICS | WORKER_METRICS)
        assert {httpx.get(f"{worker}/{each}").status_code for each in ("healthz", "readyz")} == {
            200
        }


def security(sasl_brokers, ssl_brokers, ca_file, client_pem, user, password):
    Path("password").write_text(password)
    login = {"sasl_mechanism": "SCRAM-SHA-256", "sasl_username": user}
    login |= {"security_protocol": "SASL_SSL", "ssl_ca_file": ca_file}
    certificate = {"ssl_cert_file": client_pem, "ssl_key_file": client_pem}
    a, b = new_topics(sasl_brokers, 2, security=KafkaSecurity(**login, sasl_password=password))
    mutual = KafkaSecurity(
        security_protocol="SSL", ssl_ca_file=ca_file, ssl_key_password="unused", **certificate
    )
    with Publisher(ssl_brokers, a, security=mutual) as publisher:
        publisher.add([1], ["x"], [6])
    run(
        f"publish - --topic {b} --row id",
        stdin="id,y\n1,7\n",
        brokers=sasl_brokers,
        sasl_password=password,
        ssl_key_password="unused",
        **login,
    )
    assert KafkaSecurity.from_environment(defaults=login | {"sasl_password": "x"}).ssl_ca_file
    keys = login | certificate
    keys |= {"sasl_password_file": "password", "ssl_key_password_file": "password"}
    Path("tls.toml").write_text("[kafka]\n" + "".join(f'{k} = "{v}"\n' for k, v in keys.items()))
    line = f"serve tls.toml --brokers {sasl_brokers} --topic-a {a} --topic-b {b}"
    with running(f"{line} --listen 127.0.0.1:0") as url, Client(url, timeout=90) as client:
        assert client.product(fresh=True).values.item() == 42


PARTS = {
    "library": library,
    "linalg": matrices,
    "files": files,
    "demo": demo,
    "service": service,
    "workers": workers,
    "security": security,
}

if __name__ == "__main__":
    os.environ["NO_PROXY"] = "*"
    PARTS[sys.argv[1]](*sys.argv[2:])
    print("passed")
