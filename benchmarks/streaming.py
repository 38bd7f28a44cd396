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
from benchmarks.releases import FIRST, SECOND
from benchmarks.topics import (
    EVENTS,
    METHODS,
    WIDTH,
    Backlog,
    Serving,
    json_events,
    kafka,
    packed_cells,
)
from streamsketch import Publisher
from streamsketch.kafka.settings import CLIENTS
from tests.support.brokers import classpath
from tests.support.tools import ROOT

# What the slow peers read, in about as many seconds.
_FEWER_EVENTS = 300_000
_PEERS = ROOT / "benchmarks/peers"


def _bare_rate(backlog: Backlog, most: int = EVENTS) -> float:
    topics = [backlog.streams.a, backlog.streams.b]
    return alone(bare.poll_rate, kafka().address, topics, min(most, backlog.messages))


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
    backlog = json_events(EVENTS)
    jars = classpath("streams", _PEERS / "pom.xml")
    quix = [ROOT / ".venv/quix/bin/python", _PEERS / "quix_exact.py"]
    streams = ["java", "-Xmx512m", "-cp", jars, _PEERS / "Exact.java"]
    ours = {method: Serving(backlog, text) for method, text in METHODS.items()}
    # Each peer, with how many times as fast `adaptive` should be.
    peers = {
        SECOND: (Serving(backlog, METHODS["adaptive"], SECOND), 1.5),
        "Kafka Streams": (ExactPeer(backlog, streams), 2),
        "Quix Streams": (ExactPeer(json_events(_FEWER_EVENTS), quix), 10),
    }
    bare_loop = {"bare": partial(_bare_rate, backlog, _FEWER_EVENTS)}
    rates = medians(ours | {name: peer for name, (peer, _) in peers.items()} | bare_loop, 3)
    for method, run in ours.items():
        beside = f"bare kafka-python loop, {per_second(rates['bare'])}"
        work, ratio = f"JSON events, `{method}`", rates[method] / rates["bare"]
        yield Line(work, per_second(rates[method]), beside, ratio, 2, error=run.error)
    run, rate = ours["adaptive"], rates["adaptive"]
    for name, (peer, target) in peers.items():
        yield Line(
            "JSON events, `adaptive`",
            f"{per_second(rate)} in {run.peak_bytes / 1e6:.0f} MB",
            f"{name}, {per_second(rates[name])} in {peer.peak_bytes / 1e6:.0f} MB",
            rate / rates[name],
            at_least=target,
            error=run.error,
        )


def packed_batches() -> Iterator[Line]:
    backlog = packed_cells(WIDTH, 40)

    def speed(rate: float) -> str:
        return per_second(rate * backlog.bytes_per_message, "B")

    for method, release, target, rounds in ("countsketch", FIRST, 1, 7), ("adaptive", SECOND, 4, 3):
        run = Serving(backlog, METHODS[method])
        peer = Serving(backlog, METHODS[method], release)
        ours, theirs = medians({method: run, release: peer}, rounds).values()
        work, beside = f"packed batches, `{method}`", f"{release}, {speed(theirs)}"
        yield Line(work, speed(ours), beside, ours / theirs, target, error=run.error)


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

    for client in CLIENTS:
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
