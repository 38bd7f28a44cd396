"""What queries cost: their own time, ingestion beside them, and the service's memory."""

import http.client
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np

from benchmarks.measure import Line, medians, peak_bytes, per_second, timed
from benchmarks.topics import (
    EVENTS,
    WIDTH,
    Backlog,
    Serving,
    json_events,
    kafka,
    packed_cells,
    running,
    steady_rate,
)
from tests.support.streams import cell

_QUERIES_PER_SECOND = 5


def queries() -> Iterator[Line]:
    yield from _product()
    backlog, answered = json_events(EVENTS), list[float]()
    runs = {"asked": partial(_rate_while_asked, backlog, answered)}
    asked, alone = medians(runs | {"alone": (served := Serving(backlog))}, 3).values()
    yield Line(
        "JSON events while asked for `top` 5 times a second",
        f"{per_second(asked)}, {np.median(answered):.1f} answers/s",
        f"alone, {per_second(alone)}",
        asked / alone,
        at_least=0.7,
        error=served.error,
    )
    for backlog in (packed_cells(WIDTH, 40), packed_cells(2000, 20)):
        yield _memory(backlog)


def _product() -> Iterator[Line]:
    streams = (backlog := packed_cells(1000, 2)).streams
    a, b = np.random.default_rng(0).normal(size=(2, 1000, 4096))
    with running("serve", *streams.flags, "--checkpoint-seconds=10") as service:
        error = backlog.error(service)
        connection = http.client.HTTPConnection(service.url.removeprefix("http://"))

        @timed
        def ask() -> None:
            connection.request("GET", "/v1/product?format=npz")
            assert len(connection.getresponse().read()) > 16_000_000

        def ask_after_a_change() -> float:
            kafka().send(streams.a, [cell(1, "0", 1)])
            service.client.status(fresh=True)
            return ask()

        runs = {"changed": ask_after_a_change, "unchanged": ask, "bare": timed(lambda: a @ b.T)}
        seconds = medians({name: _after_a_pause(run) for name, run in runs.items()}, 15)
    for name, target in (("changed", 1.5), ("unchanged", None)):
        yield Line(
            f"product query, 1,000 × 1,000, npz, sketch {name}",
            f"{seconds[name] * 1e3:.0f} ms",
            f"the matrix product, {seconds['bare'] * 1e3:.0f} ms",
            seconds[name] / seconds["bare"],
            at_most=target,
            error=error,
        )


def _after_a_pause(run: partial[float]) -> partial[float]:
    """BLAS threads spin for a while after their work, and would take the other process's cores."""
    return partial(lambda: time.sleep(0.3) or run())


def _rate_while_asked(backlog: Backlog, answered: list[float]) -> float:
    with (
        running("serve", *backlog.streams.flags, config=backlog.config) as service,
        ThreadPoolExecutor() as pool,
    ):
        service.until(state="running")
        rate, started, count = pool.submit(steady_rate, service, backlog.messages), time.time(), 0
        while not rate.done():
            service.client.top()
            count += 1
            time.sleep(max(0, started + count / _QUERIES_PER_SECOND - time.time()))
        answered.append(count / (time.time() - started))
        backlog.error(service)
    return rate.result()


def _memory(backlog: Backlog) -> Line:
    with running("serve", *backlog.streams.flags) as service, ExitStack() as never_read:
        address = "127.0.0.1", int(service.url.rpartition(":")[2])
        service.until(lambda status: status["applied"])
        for route in ("product?format=npz", "snapshot", "top?by=cosine") * 5:
            connection = never_read.enter_context(socket.create_connection(address))
            connection.sendall(f"GET /v1/{route} HTTP/1.1\r\nHost: h\r\n\r\n".encode())
            assert connection.recv(12).endswith(b"200")
        error = backlog.error(service)
        peak, sketch = (
            peak_bytes(service.process.pid) / 1e6,
            service.status()["sketch"]["bytes"] / 1e6,
        )
    return Line(
        f"peak memory with a backlog and stalled clients, {sketch:.0f} MB sketch",
        f"{peak:.0f} MB",
        f"3 sketches + 300 MB, {3 * sketch + 300:.0f} MB",
        peak / (3 * sketch + 300),
        at_most=1,
        error=error,
    )
