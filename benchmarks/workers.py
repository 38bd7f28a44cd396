"""A worker's throughput, and what its partials cost a server."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
from confluent_kafka import Producer

from benchmarks.checks import error_of_estimate
from benchmarks.measure import Line, medians, per_second
from benchmarks.topics import (
    EVENTS,
    WIDTH,
    Backlog,
    Serving,
    json_events,
    kafka,
    running,
    steady_rate,
)
from streamsketch import ProductSketch
from streamsketch.ingest.workers.draft import PartialDraft
from streamsketch.ingest.workers.topic import HEADER_BYTES, USUAL_LIMIT
from streamsketch.library import as_sketch, pair_of
from streamsketch.storage.inputs import Input
from streamsketch.storage.progress import Cursor, Progress, TopicProgress
from tests.support.service import Service
from tests.support.streams import Streams

_PARTIALS = 30


def workers() -> Iterator[Line]:
    backlog = json_events(EVENTS)
    served = Serving(backlog)
    worker, server = medians(
        {"worker": partial(_worker_rate, backlog), "server": served}, 3
    ).values()
    beside = f"a server, {per_second(server)}"
    yield Line("a worker", per_second(worker), beside, worker / server, 0.8, error=served.error)
    for seconds in (1, 10):
        events = int(worker * seconds)
        cpu, size, error = _cost_of_a_partial(events)
        yield Line(
            f"a server's CPU for its partial of {seconds} s",
            f"{cpu * 1e3:.0f} ms for {events / 1e6:.1f} M events in {size / 1e6:.1f} MB",
            f"projected for one core: {seconds / cpu:,.0f} workers, {per_second(events / cpu)}",
            error=error,
        )


def _worker_rate(backlog: Backlog) -> float:
    flags = *backlog.streams.flags, "--partials", kafka().unused_name()
    config = f"partial_seconds = 0.5\n{backlog.config}"
    with running("worker", *flags, config=config) as worker:
        rate = steady_rate(worker, backlog.messages)
    with running("serve", *flags, config=config) as server:
        backlog.error(server)
    return rate


def _cost_of_a_partial(events: int) -> tuple[float, float, float]:
    """One real partial's worth of cells, sent many times, each under the next offsets.

    The CPU time is that of all the server's threads, from before the first partial until the
    checkpoint that holds the last.
    """
    streams, topic, random = Streams(kafka()), kafka().new_topic(), np.random.default_rng(0)
    progress = Progress.empty({"a": Input(streams.a), "b": Input(streams.b)})
    progress.topics[streams.a].cursors[0] = Cursor(0, 0)
    draft, half = PartialDraft(pair_of(ProductSketch()), progress), events // 2
    cells = (
        *(random.integers(high, size=half) for high in (half // WIDTH, WIDTH)),
        random.random(half),
    )
    producer = Producer({"bootstrap.servers": kafka().address, "enable.idempotence": True})

    def send_one() -> int:
        for side in "ab":
            getattr(as_sketch(draft.ledger.sketch), side).add(*cells)
        progress.topics[streams.a].cursors[0].position += 1
        progress.topics[streams.a].add(TopicProgress(applied=1, cells=events))
        messages = draft.messages(USUAL_LIMIT - HEADER_BYTES)
        for message in messages:
            producer.produce(topic, message)
        assert not producer.flush(60)
        draft.committed()
        return sum(map(len, messages))

    with running("serve", "--brokers", kafka().address, "--partials", topic) as server:
        server.until(state="running")
        before = _cpu_seconds(server)
        size = sum(send_one() for _ in range(_PARTIALS)) / _PARTIALS
        server.client.status(fresh=True)
        server.until(lambda status: not status["checkpoint"]["age_seconds"], applied=_PARTIALS)
        cpu = (_cpu_seconds(server) - before) / _PARTIALS
        matrix = scipy.sparse.coo_array((_PARTIALS * cells[2], cells[:2])).toarray()
        found = server.client.product(range(WIDTH), range(WIDTH))
    return cpu, size, error_of_estimate(found, matrix.T @ matrix)


def _cpu_seconds(service: Service) -> float:
    return float(service.get("/metrics").text.split("\nprocess_cpu_seconds_total ")[1].split()[0])
