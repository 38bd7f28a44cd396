"""The service and the publisher, beside the bare clients and Quix Streams."""

import json
import subprocess
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import bare
from benchmarks.measure import Line, alone, medians, per_second
from benchmarks.topics import EVENTS, WIDTH, Backlog, json_events, kafka, packed_cells, served_rate
from streamsketch import Publisher
from tests.support.tools import ROOT

_BESIDE_BARE = {"kafka-python": 0.85, "confluent": 0.55}
_BESIDE_QUIX = {"kafka-python": 2, "confluent": 6}


def _bare_rate(backlog: Backlog, client: str) -> float:
    topics = [backlog.streams.a, backlog.streams.b]
    size = backlog.messages, backlog.bytes_per_message
    return alone(bare.poll_rate, client, kafka().address, topics, *size)


def _quix_rate(backlog: Backlog) -> float:
    streams = backlog.streams
    command = [ROOT / ".venv/quix/bin/python", ROOT / "benchmarks/quix_exact.py"]
    command += [kafka().address, streams.a, streams.b, str(backlog.messages)]
    answer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    exact = pd.DataFrame(answer["product"]).pivot(index=0, columns=1, values=2)
    estimate = streams.expected.product()
    assert np.linalg.norm(estimate.to_pandas() - exact.fillna(0)) < estimate.error_bound
    return answer["rate"]


def events() -> Iterator[Line]:
    runs = {("quix", "", ""): partial(_quix_rate, json_events(EVENTS["kafka-python"]))}
    for client, count in EVENTS.items():
        for form in ("native", "mapped"):
            backlog = json_events(count) if form == "native" else json_events(count, form)
            runs["bare", client, form] = partial(_bare_rate, backlog, client)
            runs["ours", client, form] = partial(served_rate, backlog, client)
    rates = medians(runs, 5)
    quix = rates.pop(("quix", "", ""))
    for (who, client, form), ours in rates.items():
        if who == "ours":
            line = partial(Line, f"service, {form} JSON events, {client}", per_second(ours))
            limit = rates["bare", client, form]
            yield line(f"bare loop, {per_second(limit)}", ours / limit, _BESIDE_BARE[client])
            if form == "native":
                yield line(f"Quix Streams, {per_second(quix)}", ours / quix, _BESIDE_QUIX[client])


def packed_batches() -> Iterator[Line]:
    backlog = packed_cells(WIDTH, 80)
    for client in EVENTS:
        runs = {each.__name__: partial(each, backlog, client) for each in (served_rate, _bare_rate)}
        ours, limit = (rate * backlog.bytes_per_message for rate in medians(runs, 5).values())
        work, beside = f"service, packed batches, {client}", f"bare loop, {per_second(limit, 'B')}"
        yield Line(work, per_second(ours, "B"), beside, ours / limit, at_least=0.7)


def publisher() -> Iterator[Line]:
    random, count, message_bytes = np.random.default_rng(0), 10_000_000, 990_000
    cells = *(random.integers(high, size=count) for high in (10**6, WIDTH)), random.random(count)
    topic, size = kafka().new_topic(4), 18 * count

    def publish(client: str) -> float:
        with Publisher(kafka().address, topic, client=client) as sender:
            sender.add([0], [0], [0])
            sender.flush()
            started = time.perf_counter()
            sender.add(*cells)
            sender.flush()
            assert sender.delivered == count + 1
            return time.perf_counter() - started

    for client in EVENTS:
        same_bytes = topic, random.bytes(message_bytes), round(size / message_bytes)
        send = partial(bare.send_seconds, client, kafka().address, *same_bytes)
        ours, limit = medians({"ours": partial(publish, client), "bare": send}, 7).values()
        yield Line(
            f"`Publisher.add`, 10 M cells, {client}",
            per_second(size / ours, "B"),
            f"bare producer, {per_second(size / limit, 'B')}",
            limit / ours,
            at_least=0.7,
        )
