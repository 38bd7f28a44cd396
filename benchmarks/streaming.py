"""The service and the publisher, beside the bare clients and two exact stream processors."""

import json
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import bare
from benchmarks.checks import EXACT, error_of
from benchmarks.measure import Line, alone, medians, per_second
from benchmarks.topics import (
    EVENTS,
    INSTALLS,
    METHODS,
    WIDTH,
    Backlog,
    Serving,
    json_events,
    kafka,
    packed_cells,
)
from streamsketch import Publisher
from tests.support.brokers import classpath
from tests.support.tools import ROOT

_BESIDE_BARE = {"default": 2, "fast": 0.8}
# What the slow peers read, in about as many seconds.
_FEWER_EVENTS = 300_000
_PEERS = ROOT / "benchmarks/peers"


def _bare_rate(backlog: Backlog, client: str, most: int = EVENTS) -> float:
    topics = [backlog.streams.a, backlog.streams.b]
    size = min(most, backlog.messages), backlog.bytes_per_message
    return alone(bare.poll_rate, client, kafka().address, topics, *size)


@dataclass
class ExactPeer:
    """A program that prints its rate, its peak memory and its product."""

    backlog: Backlog
    command: list[object]
    peak_bytes: int = 0

    def __call__(self) -> float:
        streams, (rows, columns) = self.backlog.streams, self.backlog.names
        command = [*self.command, kafka().address, streams.a, streams.b, self.backlog.messages]
        printed = subprocess.run(
            [*map(str, command)], check=True, stdout=subprocess.PIPE, timeout=600
        )
        answer = json.loads(printed.stdout)
        found = pd.DataFrame(answer["product"]).pivot_table(2, 0, 1, "sum").reindex(rows)[columns]
        error_of(found.fillna(0), self.backlog.exact, EXACT)
        self.peak_bytes = 1024 * answer["peak_kilobytes"]
        return answer["rate"]


def events() -> Iterator[Line]:
    backlog, jars = json_events(EVENTS), classpath("streams", _PEERS / "pom.xml")
    ours = {(i, m): Serving(backlog, i, text) for i in INSTALLS for m, text in METHODS.items()}
    bares = {
        "default": partial(_bare_rate, backlog, "kafka-python", _FEWER_EVENTS),
        "fast": partial(_bare_rate, backlog, "confluent"),
    }
    quix = [ROOT / ".venv/quix/bin/python", _PEERS / "quix_exact.py"]
    peers = {
        "Quix Streams": ExactPeer(json_events(_FEWER_EVENTS), quix),
        "Kafka Streams": ExactPeer(
            backlog, ["java", "-Xmx512m", "-cp", jars, _PEERS / "Exact.java"]
        ),
    }
    rates = medians(ours | bares | peers, 3)
    for (install, method), run in ours.items():
        rate, client = rates[install, method], INSTALLS[install][1]
        line = partial(Line, f"JSON events, {install}, `{method}`", error=run.error)
        beside = f"bare {client} loop, {per_second(rates[install])}"
        yield line(per_second(rate), beside, rate / rates[install], _BESIDE_BARE[install])
        for name, peer in peers.items() if method == "adaptive" else ():
            yield line(
                f"{per_second(rate)} in {run.peak_bytes / 1e6:.0f} MB",
                f"{name}, {per_second(rates[name])} in {peer.peak_bytes / 1e6:.0f} MB",
                rate / rates[name],
                10 if (install, name) == ("default", "Quix Streams") else None,
            )


def packed_batches() -> Iterator[Line]:
    backlog = packed_cells(WIDTH, 40)
    for install, (_, client) in INSTALLS.items():
        ours = {method: Serving(backlog, install, text) for method, text in METHODS.items()}
        rates = medians(ours | {"bare": partial(_bare_rate, backlog, client)}, 3)
        speed = {name: per_second(e * backlog.bytes_per_message, "B") for name, e in rates.items()}
        for method, run in ours.items():
            work, beside = (
                f"packed batches, {install}, `{method}`",
                f"bare {client} loop, {speed['bare']}",
            )
            yield Line(
                work, speed[method], beside, rates[method] / rates["bare"], 0.7, error=run.error
            )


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
            error_of(sender.delivered, count + 1, 0)
            return time.perf_counter() - started

    for _, client in INSTALLS.values():
        same_bytes = topic, random.bytes(message_bytes), round(size / message_bytes)
        send = partial(bare.send_seconds, client, kafka().address, *same_bytes)
        ours, limit = medians({"ours": partial(publish, client), "bare": send}, 5).values()
        yield Line(
            f"`Publisher.add`, 10 M cells, {client}",
            per_second(size / ours, "B"),
            f"bare producer, {per_second(size / limit, 'B')}",
            limit / ours,
            at_least=0.7,
        )
