"""One Apache Kafka for the whole run, and topics that are filled before anything is timed."""

import atexit
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
from confluent_kafka import Producer

from benchmarks import shop
from benchmarks.checks import error_of_estimate
from benchmarks.measure import peak_bytes
from benchmarks.releases import installed
from streamsketch import Publisher
from tests.support.brokers import ApacheKafka
from tests.support.service import Service
from tests.support.streams import Streams

# Enough to read for several seconds.
EVENTS, WIDTH = 3_000_000, 256
METHODS = {"countsketch": "size = 4096", "adaptive": 'memory = "256MB"'}
_SAMPLE_SECONDS, _BATCH, _CHECKED = 0.1, 50_000, 16


@dataclass(frozen=True)
class Backlog:
    """`exact` is the product of the columns in `names`."""

    streams: Streams
    messages: int
    bytes_per_message: float
    names: tuple[list[str], list[str]]
    exact: np.ndarray
    config: str = ""

    def error(self, service: Service) -> float:
        return error_of_estimate(service.client.product(*self.names, fresh=True), self.exact)


@cache
def kafka() -> ApacheKafka:
    stack = ExitStack()
    atexit.register(stack.close)
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    return stack.enter_context(ApacheKafka(folder, heap="1g", quick_start=False))


@cache
def json_events(count: int) -> Backlog:
    """Keyed by user, so that a stateful peer needs no repartitioning. One in twenty has a null."""
    streams, users, size = Streams(kafka(), partitions=4), count // shop.EVENTS_PER_USER, 0
    producer = Producer({"bootstrap.servers": kafka().address, "enable.idempotence": True})
    sides = [shop.Events.drawn(side, count // 2, users, nulls=0.05) for side in "ab"]
    for events in sides:
        topic = getattr(streams, events.side)
        for number, event in enumerate(events.documents()):
            size += len(payload := msgspec.json.encode(event))
            producer.produce(topic, payload, event["user"]["id"] or "nobody")
            if number % _BATCH == 0:
                producer.flush(60)
    assert not producer.flush(60)
    exact, config = shop.exact_product(*sides, users), f"[a]\n{shop.MAPPING}[b]\n{shop.MAPPING}"
    return Backlog(streams, count, size / count, (*shop.NAMES.values(),), exact, config)


@cache
def packed_cells(width: int, millions: int) -> Backlog:
    """Each key has a cell in most columns of its own eighth of them."""
    streams, random = Streams(kafka(), partitions=4), np.random.default_rng(0)
    heads = np.zeros((2, keys := 4_000_000 * millions // width, _CHECKED))
    for side, head in zip("ab", heads, strict=True):
        with Publisher(kafka().address, getattr(streams, side)) as publisher:
            for _ in range(millions * 10):
                rows, values = random.integers(keys, size=_BATCH), random.normal(1, 1, _BATCH)
                columns = 8 * random.integers(width // 8, size=_BATCH) + rows % 8
                publisher.add(rows, columns, values)
                np.add.at(head, (rows[kept := columns < _CHECKED], columns[kept]), values[kept])
    names = list(map(str, range(_CHECKED)))
    return Backlog(streams, 20 * millions, 18 * _BATCH, (names, names), heads[0].T @ heads[1])


@contextmanager
def running(
    command: str, *flags: str, config: str = "", release: str | None = None
) -> Iterator[Service]:
    """A server checkpoints every two seconds, so that each run pays for some.

    An earlier release runs at its fastest: with numba, and with librdkafka where it has the choice.
    """
    env = {"STREAMSKETCH_CHECKPOINT_SECONDS": 2, **installed(release)}
    flags = (*flags, "--client=confluent") if release else flags
    with tempfile.TemporaryDirectory() as folder:
        service = Service(Path(folder), [command, *flags], env, config)
        try:
            yield service.start()
        finally:
            service.kill()


def steady_rate(service: Service, total: int, counters: str = "applied skipped") -> float:
    """From the first count that is seen to the last one short of the end."""
    seen: dict[int, float] = {}
    while True:
        status = service.status()
        done = sum(status.get(name, 0) for name in counters.split())
        if done >= total:
            break
        assert status["state"] != "halted", status
        assert not status["rejected"], status
        seen.setdefault(done, time.perf_counter())
        time.sleep(_SAMPLE_SECONDS)
    first, *_, last = filter(None, seen)
    return (last - first) / (seen[last] - seen[first])


@dataclass
class Serving:
    """Each call reads the backlog anew, and gives the messages a second."""

    backlog: Backlog
    settings: str = ""
    release: str | None = None
    error: float = field(init=False)
    peak_bytes: int = field(init=False)

    def __call__(self) -> float:
        backlog, config = self.backlog, f"{self.settings}\n{self.backlog.config}"
        with running(
            "serve", *backlog.streams.flags, config=config, release=self.release
        ) as service:
            rate = steady_rate(service, backlog.messages)
            self.error, self.peak_bytes = backlog.error(service), peak_bytes(service.process.pid)
        return rate
