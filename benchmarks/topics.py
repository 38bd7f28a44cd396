"""One Apache Kafka for the whole run, and topics that are filled before anything is timed."""

import atexit
import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from confluent_kafka import Producer

from streamsketch import Publisher
from tests.support.brokers import ApacheKafka
from tests.support.service import Service
from tests.support.streams import Streams

USERS, WIDTH = 100_000, 256
# Enough for each client to read for several seconds.
EVENTS = {"kafka-python": 600_000, "confluent": 3_000_000}
# A default install has neither confluent-kafka nor numba.
KERNELS = {"kafka-python": "numpy", "confluent": "numba"}
_MAPPING = 'row = "user.id"\ncolumn = "page"\nvalue = "amount"\n'
_SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Backlog:
    streams: Streams
    messages: int
    bytes_per_message: float
    config: str = ""


@cache
def kafka() -> ApacheKafka:
    stack = ExitStack()
    atexit.register(stack.close)
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    return stack.enter_context(ApacheKafka(folder, heap="1g", quick_start=False))


@cache
def json_events(count: int, form: str = "native") -> Backlog:
    """Keyed by user, so that a stateful peer needs no repartitioning."""
    streams, random, size = Streams(kafka(), partitions=4), np.random.default_rng(0), 0
    producer = Producer({"bootstrap.servers": kafka().address, "enable.idempotence": True})
    for side in "ab" * (count // 100_000):
        users = [f"user-{each}" for each in random.integers(USERS, size=50_000).tolist()]
        pages = [f"{side}-{each}" for each in random.integers(WIDTH, size=len(users)).tolist()]
        amounts = random.normal(1, 1, len(users)).round(2).tolist()
        getattr(streams.expected, side).add(users, pages, amounts)
        for user, page, amount in zip(users, pages, amounts, strict=True):
            event = {"row": user, "column": page, "value": amount}
            if form == "mapped":
                event = {"user": {"id": user}, "page": page, "amount": amount, "at": 1780000000000}
            size += len(payload := json.dumps(event))
            producer.produce(getattr(streams, side), payload, user)
        assert not producer.flush(60)
    streams.count = count
    config = f"[a]\n{_MAPPING}[b]\n{_MAPPING}" if form == "mapped" else ""
    return Backlog(streams, count, size / count, config)


@cache
def packed_cells(width: int, millions: int) -> Backlog:
    streams, random, count = Streams(kafka(), partitions=4), np.random.default_rng(0), 50_000
    for side in "ab":
        with Publisher(kafka().address, getattr(streams, side)) as publisher:
            for _ in range(millions * 10):
                keys, columns = (random.integers(high, size=count) for high in (10**6, width))
                cells = keys, columns, random.normal(1, 1, count)
                publisher.add(*cells)
                getattr(streams.expected, side).add(*cells)
                streams.count += 1
    return Backlog(streams, streams.count, 18 * count)


@contextmanager
def running(command: str, client: str, *flags: str, config: str = "") -> Iterator[Service]:
    """A server checkpoints every two seconds, so that each run pays for several."""
    env = {"STREAMSKETCH_KERNELS": KERNELS[client], "STREAMSKETCH_CHECKPOINT_SECONDS": 2}
    with tempfile.TemporaryDirectory() as folder:
        service = Service(Path(folder), [command, *flags, "--client", client], env, config)
        try:
            yield service.start()
        finally:
            service.kill()


def steady_rate(service: Service, messages: int, counter: str = "applied") -> float:
    """Messages a second, from the first count that is seen to the last one short of the end."""
    seen: dict[int, float] = {}
    while (status := service.status())[counter] < messages:
        assert status["state"] != "halted", status
        seen.setdefault(status[counter], time.perf_counter())
        time.sleep(_SAMPLE_SECONDS)
    first, *_, last = filter(None, seen)
    return (last - first) / (seen[last] - seen[first])


def served_rate(backlog: Backlog, client: str) -> float:
    with running("serve", client, *backlog.streams.flags, config=backlog.config) as service:
        rate = steady_rate(service, backlog.messages)
        backlog.streams.check(service)
    return rate
