"""Memory and time as keys grow, beside an exact join; and the time to start."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.checks import ESTIMATED, error_of
from benchmarks.measure import Line, alone, medians, peak_bytes, timed
from streamsketch import ProductSketch

_BATCH, _WIDTH, _CELLS_PER_KEY, _SEGMENTS = 100_000, 64, 2, 16
_KEYS, _DUCKDB_LIMIT = (1_000_000, 10_000_000), "256MB"


class Run(NamedTuple):
    peak_bytes: int
    seconds: float
    product: np.ndarray


def _batches(keys: int) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """A key's columns are those of its segment."""
    random = np.random.default_rng(0)
    for start in range(0, keys, _BATCH):
        for side in "ab" * _CELLS_PER_KEY:
            rows = start + random.permutation(_BATCH)
            columns = rows % _SEGMENTS + _SEGMENTS * random.integers(
                _WIDTH // _SEGMENTS, size=_BATCH
            )
            yield side, {"rows": rows, "columns": columns, "values": random.random(_BATCH)}


def sketched(keys: int) -> Run:
    sketch, started = ProductSketch(), time.perf_counter()
    for side, cells in _batches(keys):
        getattr(sketch, side).add(**cells)
    found = sketch.product(range(_WIDTH), range(_WIDTH))
    return Run(peak_bytes(), time.perf_counter() - started, found.values)


def joined(keys: int, limit: str | None = None) -> Run:
    import duckdb
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        config = {"temp_directory": folder} | ({"memory_limit": limit} if limit else {})
        database, started = duckdb.connect(config=config), time.perf_counter()
        database.execute("set enable_progress_bar = false")
        for side in "ab":
            database.execute(f"create table {side} (key bigint, name smallint, value double)")
        for side, cells in _batches(keys):
            database.append(side, pd.DataFrame(cells))
        product = np.zeros((_WIDTH, _WIDTH))
        join = (
            "select a.name, b.name, sum(a.value * b.value) from a join b using (key) group by all"
        )
        for row, column, total in database.execute(join).fetchall():
            product[row, column] = total
    return Run(peak_bytes(), time.perf_counter() - started, product)


def many_keys() -> Iterator[Line]:
    few, many = (alone(sketched, keys) for keys in _KEYS)
    peers = {"DuckDB": None, f"DuckDB with a limit of {_DUCKDB_LIMIT}": _DUCKDB_LIMIT}
    exact = {name: alone(joined, _KEYS[1], limit) for name, limit in peers.items()}
    line = partial(Line, error=error_of(many.product, exact["DuckDB"].product, ESTIMATED))
    ours, beside = f"{many.peak_bytes / 1e6:.0f} MB", f"1 M keys, {few.peak_bytes / 1e6:.0f} MB"
    yield line(
        "peak memory, 10 M keys", ours, beside, many.peak_bytes / few.peak_bytes, at_most=1.1
    )
    for name, run in exact.items():
        beside = f"{name}, {run.seconds:.1f} s in {run.peak_bytes / 1e6:,.0f} MB"
        measured = f"{many.seconds:.1f} s in {ours}"
        yield line("the product of 10 M keys", measured, beside, run.seconds / many.seconds)


def start_up() -> Iterator[Line]:
    command = [sys.executable, "-m", "streamsketch", "--help"]
    run = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    seconds = medians({"help": run}, 9)["help"]
    yield Line("`streamsketch --help`", f"{seconds:.2f} s", "0.5 s", seconds / 0.5, at_most=1)
