"""Memory and time as keys grow, beside an exact join; and the time to start."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.measure import Line, alone, medians, peak_bytes, timed
from streamsketch import ProductSketch

_BATCH, _WIDTH, _CELLS_PER_KEY = 100_000, 64, 2
_KEYS = (1_000_000, 10_000_000)


class Run(NamedTuple):
    peak_bytes: int
    product: np.ndarray
    error_bound: float = 0
    cell_seconds: float = 0


def _batches(keys: int) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    random = np.random.default_rng(0)
    for start in range(0, keys, _BATCH):
        for side in "ab" * _CELLS_PER_KEY:
            rows, columns = start + random.permutation(_BATCH), random.integers(_WIDTH, size=_BATCH)
            yield side, {"rows": rows, "columns": columns, "values": random.random(_BATCH)}


def _sketched(keys: int) -> Run:
    sketch, seconds = ProductSketch(), []
    for side, cells in _batches(keys):
        started = time.perf_counter()
        getattr(sketch, side).add(**cells)
        seconds.append(time.perf_counter() - started)
    found = sketch.product(range(_WIDTH), range(_WIDTH))
    return Run(peak_bytes(), found.values, found.error_bound, statistics.median(seconds) / _BATCH)


def _joined(keys: int) -> Run:
    import duckdb
    import pandas as pd

    database = duckdb.connect()
    database.execute("set enable_progress_bar = false")
    for side in "ab":
        database.execute(f"create table {side} (key bigint, name smallint, value double)")
    for side, cells in _batches(keys):
        database.append(side, pd.DataFrame(cells))
    join = "select sum(a.value * b.value) from a join b using (key) group by a.name, b.name"
    sums = database.execute(f"{join} order by a.name, b.name").fetchall()
    return Run(peak_bytes(), np.reshape(sums, (_WIDTH, _WIDTH)))


def many_keys() -> Iterator[Line]:
    few, many = zip(*([alone(_sketched, keys) for keys in _KEYS] for _ in range(7)), strict=True)
    exact = [alone(_joined, keys) for keys in _KEYS]
    for runs, truth in zip((few, many), exact, strict=True):
        assert np.linalg.norm(runs[0].product - truth.product) < runs[0].error_bound
    for work, field, scale, unit, groups, target in (
        ("peak memory", "peak_bytes", 1e-6, "MB", (few, many), 1.1),
        ("time for each cell", "cell_seconds", 1e9, "ns", (few, many), 1.1),
        ("peak memory of DuckDB's exact join", "peak_bytes", 1e-6, "MB", zip(exact), None),
    ):
        low, high = (scale * statistics.median(getattr(r, field) for r in runs) for runs in groups)
        beside = f"1 M keys, {low:,.1f} {unit}"
        yield Line(f"{work}, 10 M keys", f"{high:,.1f} {unit}", beside, high / low, at_most=target)


def start_up() -> Iterator[Line]:
    command = [sys.executable, "-m", "streamsketch", "--help"]
    run = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    seconds = medians({"help": run}, 9)["help"]
    yield Line("`streamsketch --help`", f"{seconds:.2f} s", "0.5 s", seconds / 0.5, at_most=1)
