"""Top pairs of 20 million cells over 200,000 columns, beside DuckDB and sparse_dot_topn."""

import itertools
import statistics
import threading
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import duckdb
import numpy as np
import pyarrow
import scipy.sparse
from sparse_dot_topn import sp_matmul_topn

from benchmarks.checks import EXACT, error_of
from benchmarks.measure import Line, medians, timed
from benchmarks.topics import kafka, running
from streamsketch import ProductSketch, Publisher
from tests.support.streams import Streams

KEYS, CELLS_PER_KEY, WIDTH, MEMORY = 1_000_000, 10, 200_000, "512MB"
# By rank: from a column in a tenth of the keys to one in a few dozen.
_ASKED = (10, 100, 1000, 10_000, 30_000)
_BATCH, _CELLS_A_SECOND = 100_000, 50_000
_JOIN = "SELECT {} sum(a.value * b.value) AS total FROM a JOIN b USING (key) {} ORDER BY total DESC"
_ONE = _JOIN.format("b.col,", "WHERE a.col = ? GROUP BY b.col") + " LIMIT 10"
_ALL = _JOIN.format("a.col, b.col,", "GROUP BY a.col, b.col") + " LIMIT 100"

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]


def _cells(random: np.random.Generator, first: int, keys: int) -> Cells:
    shares, rows = np.cumsum(1 / np.arange(1, WIDTH + 1)), np.arange(keys).repeat(CELLS_PER_KEY)
    columns = shares.searchsorted(random.uniform(0, shares[-1], len(rows)))
    return first + rows, columns.astype(np.int32), random.geometric(0.6, len(rows)) * 1.0


def _in_batches(adders: list[Callable[..., None]], sides: list[Cells]) -> None:
    for start in range(0, KEYS * CELLS_PER_KEY, _BATCH):
        for add, cells in zip(adders, sides, strict=True):
            add(*(each[start : start + _BATCH] for each in cells))


def _extra_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _median_of_columns(ask: Callable[[int], object]) -> float:
    return statistics.median(timed(partial(ask, column))() for column in _ASKED)


def _faster(work: str, ours: float, peer: str, theirs: float, target: float) -> Line:
    measured, beside = f"{1e3 * ours:,.0f} ms", f"{peer}, {1e3 * theirs:,.0f} ms"
    return Line(work, measured, beside, theirs / ours, at_least=target, error=0)


def top_pairs() -> Iterator[Line]:
    random, sketch, database = (
        np.random.default_rng(0),
        ProductSketch(memory=MEMORY),
        duckdb.connect(),
    )
    sides = [_cells(random, 0, KEYS) for _ in "ab"]
    _in_batches([sketch.a.add, sketch.b.add], sides)
    for name, cells in zip("ab", sides, strict=True):
        database.from_arrow(pyarrow.table(list(cells), ["key", "col", "value"])).create(name)
    a, b = (scipy.sparse.csr_matrix((v, (k, c)), (KEYS, WIDTH)) for k, c, v in sides)
    a = a.T.tocsr()

    def sql(text: str, *given: int) -> list[float]:
        return [row[-1] for row in database.execute(text, given).fetchall()]

    def ours(k: int, **asked: object) -> list[float]:
        return [entry.value for entry in sketch.top(k, **asked)]

    def afresh(k: int, **asked: object) -> object:
        sketch.a.add([-1], [0], [0])  # so that nothing is remembered from the last question
        return sketch.top(k, **asked)

    for column in _ASKED:
        error_of(ours(10, a=column), sql(_ONE, column), EXACT)
    ways = {
        "again": lambda column: sketch.top(10, a=column),
        "peer": partial(sql, _ONE),
        "afresh": lambda column: afresh(10, a=column),
        "warm-up": lambda column: sketch.top(10, a=column),
    }
    took = medians({name: partial(_median_of_columns, ask) for name, ask in ways.items()}, 5)
    for name, when in (("again", "sketch unchanged"), ("afresh", "after an update")):
        yield _faster(f"one column's top 10, {when}", took[name], "DuckDB", took["peer"], 3)

    error_of(ours(100), sql(_ALL), EXACT)
    took = medians({"ours": timed(partial(afresh, 100)), "peer": timed(partial(sql, _ALL))}, 1)
    yield _faster("top 100 overall", took["ours"], "DuckDB", took["peer"], 1)

    every, peer = partial(afresh, 10, per_column=True), partial(sp_matmul_topn, a, b, 10)
    error_of(sum(ours(10, per_column=True)), peer().sum(), EXACT)
    took = medians({"ours": timed(every), "peer": timed(peer)}, 1)
    yield _faster("every column's top 10", took["ours"], "`sparse_dot_topn`", took["peer"], 0.67)

    for work, ask in (
        ("one column's top 10", partial(afresh, 10, a=_ASKED[0])),
        ("top 100 overall", partial(afresh, 100)),
        ("every column's top 10", every),
    ):
        extra, beside = _extra_bytes(ask), f"the sketch, {sketch.nbytes / 1e6:.0f} MB"
        yield Line(
            f"memory for {work}", f"{extra / 1e6:,.0f} MB", beside, extra / sketch.nbytes, at_most=1
        )
    yield _while_ingesting(sides, partial(sql, _ONE))


def _while_ingesting(sides: list[Cells], peer: Callable[[int], object]) -> Line:
    """DuckDB shares the cores with the same ingestion, and takes no new cells."""
    streams, stop, address = Streams(kafka(), partitions=4), threading.Event(), kafka().address
    with (
        Publisher(address, streams.a) as a,
        Publisher(address, streams.b) as b,
        running("serve", *streams.flags, f"--memory={MEMORY}") as service,
    ):
        _in_batches([a.add, b.add], sides)
        a.flush(), b.flush()
        service.client.status(fresh=True, timeout=300)
        found = [entry.value for entry in service.client.top(10, a=_ASKED[0])]
        error_of(found, peer(_ASKED[0]), EXACT)
        more = _cells(np.random.default_rng(1), KEYS, 300_000)

        def trickle() -> None:
            for start in itertools.count(0, step := _CELLS_A_SECOND // 20):
                for publisher in a, b:
                    publisher.add(*(each[start : start + step] for each in more))
                if stop.wait(0.1):
                    return

        (thread := threading.Thread(target=trickle)).start()
        time.sleep(1)
        ways = {"ours": lambda column: service.client.top(10, a=column), "peer": peer}
        took = medians({name: partial(_median_of_columns, ask) for name, ask in ways.items()}, 9)
        stop.set()
        thread.join()
    work = f"one column's top 10 over HTTP, while it takes {_CELLS_A_SECOND:,} cells a second"
    return _faster(work, took["ours"], "DuckDB", took["peer"], 3)
