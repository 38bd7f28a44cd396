"""A sketch with 30 panes, beside one with no window."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.checks import ESTIMATED, EXACT, error_of
from benchmarks.measure import Line, medians, per_second, resident_bytes, timed
from benchmarks.topics import kafka, running, steady_rate
from streamsketch import ProductSketch, Publisher
from streamsketch.library import pair_of
from tests.support.streams import Streams

_DAY, _START, _DAYS = 86_400, 19_000 * 86_400, 30
_WINDOW = {"window": f"{_DAYS}d"}
_METHODS = {"countsketch": {"max_columns": 128}, "adaptive": {"memory": "256MB"}}


def _cells(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return random.integers(10**6, size=count), random.integers(128, size=count), np.ones(count)


def _filled(settings: dict[str, object]) -> ProductSketch:
    sketch, random = ProductSketch(**settings), np.random.default_rng(0)
    for day in range(_DAYS):
        at = _START + day * _DAY if "window" in settings else None
        for side in (sketch.a, sketch.b):
            side.add(*_cells(random, 50_000), time=at)
    return sketch


def _update_and_ask(sketch: ProductSketch, at: int | None) -> np.ndarray:
    sketch.a.add([1], [0], [1], time=at)
    return sketch.product(range(128), range(128)).values


def queries() -> Iterator[Line]:
    for method, settings in _METHODS.items():
        plain = partial(_update_and_ask, _filled(settings), None)
        panes = partial(_update_and_ask, _filled(settings | _WINDOW), _START + (_DAYS - 1) * _DAY)
        first = timed(panes)()
        plain()
        error_of(panes(), plain(), EXACT)
        ours, peer = medians({"panes": timed(panes), "plain": timed(plain)}, 7).values()
        yield Line(
            f"the whole window's product after an update, `{method}`",
            f"{ours * 1e3:,.0f} ms; the first, {first * 1e3:,.0f}",
            f"no window, {peer * 1e3:,.0f} ms",
            ours / peer,
            at_most=2,
        )


def _pause_for_a_checkpoint(sketch: ProductSketch) -> None:
    """Taking the cut, and the next update, which copies the pane that it changes."""
    cut = pair_of(sketch).cut()
    sketch.a.add([1], [0], [1], time=_START + (_DAYS - 1) * _DAY)
    del cut


def checkpoints() -> Iterator[Line]:
    for method, settings in _METHODS.items():
        sketch = _filled(settings | _WINDOW)
        with tempfile.TemporaryDirectory() as folder:
            work = {
                "pause": partial(_pause_for_a_checkpoint, sketch),
                "write": partial(sketch.save, Path(folder, "sketch.npz")),
            }
            pause, write = medians({name: timed(each) for name, each in work.items()}, 5).values()
        beside = f"writing its {sketch.nbytes / 1e6:.0f} MB, {write * 1e3:.0f} ms"
        work_done = f"ingestion's pause for a checkpoint, `{method}`"
        yield Line(work_done, f"{pause * 1e3:.1f} ms", beside, pause / write, at_most=0.1)


def _cell_rate(flags: list[str], cells: int, first_column: np.ndarray) -> float:
    with running("serve", *flags) as server:
        rate = steady_rate(server, cells, "cells")
        found = server.client.gram(columns="0")
    error_of(found.values.item(), first_column @ first_column, EXACT if found.exact else ESTIMATED)
    return rate


def ingestion() -> Iterator[Line]:
    """Packed batches, so that decoding hides little. In time order, the log is two windows long."""
    random, batch, batches = np.random.default_rng(0), 30_000, 600
    for order, windows in (("in time order", 2), ("shuffled", 1)):
        streams, sums = Streams(kafka()), np.zeros((windows, 10**6))
        with Publisher(kafka().address, streams.a) as publisher:
            for number in range(batches):
                share = random.random(batch)
                share = share if order == "shuffled" else (number + share) / batches
                keys, columns, _ = cells = _cells(random, batch)
                seconds = (windows * _DAYS * _DAY * share).astype(int)
                publisher.add(*cells, time=_START + seconds)
                np.add.at(sums, (seconds[columns == 0] // (_DAYS * _DAY), keys[columns == 0]), 1)
        for method, settings in _METHODS.items():
            flags = [*streams.flags, *(f"--{n.replace('_', '-')}={v}" for n, v in settings.items())]
            runs = {
                "panes": partial(
                    _cell_rate, [*flags, f"--window={_DAYS}d"], batch * batches, sums[-1]
                ),
                "plain": partial(_cell_rate, flags, batch * batches, sums.sum(axis=0)),
            }
            ours, peer = medians(runs, 3).values()
            work, beside = f"packed cells, {order}, `{method}`", f"no window, {per_second(peer)}"
            yield Line(work, per_second(ours), beside, ours / peer, at_least=0.7)


def memory() -> Iterator[Line]:
    """The log holds ten windows. Each day has new keys, and three new columns.

    Memory is read after each window, once it has been queried and checkpointed.
    """
    days, daily, random = 10 * _DAYS, 50_000, np.random.default_rng(0)
    for method, settings in _METHODS.items():
        streams = Streams(kafka(), **settings | _WINDOW | {"max_columns": 256})
        with (
            running("serve", *streams.flags) as server,
            Publisher(kafka().address, streams.a) as publisher,
        ):
            held, resident = [], []
            for day in range(days):
                keys, columns, values = _cells(random, daily)
                columns = np.where(columns < 3, 1000 + 3 * day + columns, columns)
                publisher.add(keys + day * 10**6, columns, values, time=_START + day * _DAY)
                if (day + 1) % _DAYS == 0:
                    publisher.flush()
                    held.append(server.until(cells=(day + 1) * daily)["sketch"]["bytes"])
                    server.client.gram(columns="100")
                    server.until(lambda status: not status["checkpoint"]["age_seconds"])
                    resident.append(resident_bytes(server.process.pid))
            found = server.client.gram(columns="100", last="1d")
            truth = (np.bincount(keys[columns == 100]) ** 2).sum()
            error_of(found.values.item(), truth, EXACT if found.exact else ESTIMATED)
        for what, each in (("`nbytes`", held), ("the process's memory", resident)):
            yield Line(
                f"{what}, the most in windows 3 to 10, `{method}`",
                f"{max(each[2:]) / 1e6:,.1f} MB",
                f"after window 2, {each[1] / 1e6:,.1f} MB",
                max(each[2:]) / each[1],
                at_most=1.1,
            )


def thirty_panes() -> Iterator[Line]:
    for part in (queries, checkpoints, ingestion, memory):
        yield from part()
