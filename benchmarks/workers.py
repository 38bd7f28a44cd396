"""A worker's throughput, and what its partials cost a server."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from confluent_kafka import Producer

from benchmarks.measure import Line, medians, per_second
from benchmarks.topics import (
    EVENTS,
    WIDTH,
    Backlog,
    json_events,
    kafka,
    running,
    served_rate,
    steady_rate,
)
from streamsketch import ProductSketch
from streamsketch.ingest.workers.draft import PartialDraft
from streamsketch.ingest.workers.topic import HEADER_BYTES, USUAL_LIMIT
from streamsketch.library import as_sketch, pair_of
from streamsketch.storage.inputs import Input
from streamsketch.storage.progress import Cursor, Progress
from tests.support.service import Service
from tests.support.streams import Streams, assert_same_product

_PARTIALS = 60


def workers() -> Iterator[Line]:
    for client, count in EVENTS.items():
        backlog = json_events(count)
        runs = {
            each.__name__: partial(each, backlog, client) for each in (_worker_rate, served_rate)
        }
        worker, server = medians(runs, 5).values()
        beside = f"a server, {per_second(server)}"
        yield Line(f"worker, {client}", per_second(worker), beside, worker / server, at_least=0.8)
        for seconds in (1, 10):
            events = int(worker * seconds)
            cpu, size = _cost_of_a_partial(events, client)
            yield Line(
                f"server's CPU for that worker's partial of {seconds} s, {client}",
                f"{cpu * 1e3:.1f} ms for {events / 1e3:,.0f} k events in {size / 1e6:.1f} MB",
                f"projected for one core: {seconds / cpu:,.0f} workers, {per_second(events / cpu)}",
            )


def _worker_rate(backlog: Backlog, client: str) -> float:
    flags = *backlog.streams.flags, "--partials", kafka().unused_name()
    with running("worker", client, *flags) as worker:
        rate = steady_rate(worker, backlog.messages)
    with running("serve", client, *flags) as server:
        backlog.streams.check(server)
    return rate


def _cost_of_a_partial(events: int, client: str) -> tuple[float, float]:
    """One real partial's worth of cells, sent many times, each under the next offsets."""
    streams, topic, random = Streams(kafka()), kafka().new_topic(), np.random.default_rng(0)
    progress = Progress.empty({"a": Input(streams.a), "b": Input(streams.b)})
    progress.topics[streams.a].cursors[0] = Cursor(0, 0)
    draft, half = PartialDraft(pair_of(ProductSketch()), progress), events // 2
    cells = *(random.integers(high, size=half) for high in (10**6, WIDTH)), random.random(half)
    producer = Producer({"bootstrap.servers": kafka().address, "enable.idempotence": True})

    def send_one() -> int:
        for side in "ab":
            getattr(as_sketch(draft.ledger.sketch), side).add(*cells)
        progress.topics[streams.a].cursors[0].position += 1
        progress.topics[streams.a].count(1, events, {})
        messages = draft.messages(USUAL_LIMIT - HEADER_BYTES)
        for message in messages:
            producer.produce(topic, message)
        assert not producer.flush(60)
        draft.committed()
        return sum(map(len, messages))

    size = sum(send_one() for _ in range(_PARTIALS)) / _PARTIALS
    with running("serve", client, "--brokers", kafka().address, "--partials", topic) as server:
        first = server.until(lambda status: status["applied"])["applied"]
        before = _cpu_seconds(server)
        server.until(applied=_PARTIALS)
        cpu = (_cpu_seconds(server) - before) / (_PARTIALS - first)
        for side in (streams.expected.a, streams.expected.b):
            side.add(*cells[:2], _PARTIALS * cells[2])
        assert_same_product(server.client.product(), streams.expected.product())
    return cpu, size


def _cpu_seconds(service: Service) -> float:
    return float(service.get("/metrics").text.split("\nprocess_cpu_seconds_total ")[1].split()[0])
