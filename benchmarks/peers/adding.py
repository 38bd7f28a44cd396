"""Times the library's `add` or `add_rows`, with whichever streamsketch is on the path.

python adding.py adaptive MEMORY | sparse SIZE WIDTH | dense

It prints the cells a second, and an answer with the exact one beside it.
"""

import json
import statistics
import sys
import time

import numpy as np
import scipy.sparse

from streamsketch import ProductSketch

CELLS, KEYS, WIDTH, BATCH = 20_000_000, 2_000_000, 200_000, 100_000
_CHECKED = 10
_random = np.random.default_rng(0)


def _zipf_cells() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = CELLS // 2
    shares = np.cumsum(1 / np.arange(1, WIDTH + 1))
    columns = shares.searchsorted(_random.uniform(0, shares[-1], count))
    return _random.integers(KEYS, size=count), columns, _random.geometric(0.6, count) * 1.0


def _first_columns(keys: np.ndarray, columns: np.ndarray, values: np.ndarray) -> object:
    kept = columns < _CHECKED
    return scipy.sparse.csr_array((values[kept], (keys[kept], columns[kept])), (KEYS, _CHECKED))


def adaptive(memory: str) -> dict[str, object]:
    a = _zipf_cells()
    b = _zipf_cells()
    # So that loading and compiling are not timed.
    ProductSketch(memory="4kB").a.add(*(each[:BATCH] for each in a))
    sketch = ProductSketch(memory=memory)
    started = time.perf_counter()
    for start in range(0, CELLS // 2, BATCH):
        sketch.a.add(*(each[start : start + BATCH] for each in a))
        sketch.b.add(*(each[start : start + BATCH] for each in b))
    assert sketch.a.columns[0] == sketch.b.columns[0] == "0"  # so that no naming is left to do
    rate = CELLS / (time.perf_counter() - started)
    found = sketch.product(range(_CHECKED), range(_CHECKED))
    exact = (_first_columns(*a).T @ _first_columns(*b)).toarray()
    return {"rate": rate, "found": found.values, "exact": exact, "is_exact": found.exact}


def _linear(size: int, add: str, update: tuple, squares: np.ndarray) -> dict[str, object]:
    seconds = []
    for _ in range(10):
        sketch = ProductSketch(size)
        started = time.perf_counter()
        getattr(sketch.a, add)(*update)
        seconds.append(time.perf_counter() - started)
    found = sketch.gram(columns=range(len(squares))).values.diagonal()
    rate = update[-1].size / statistics.median(seconds[1:])
    return {"rate": rate, "found": found, "exact": squares, "is_exact": False}


def sparse(size: str, width: str) -> dict[str, object]:
    keys = _random.integers(1_000_000, size=10_000_000)
    columns = _random.integers(int(width), size=len(keys))
    values = _random.normal(size=len(keys))
    squares = scipy.sparse.csr_array((values, (keys, columns))).power(2).sum(axis=0)
    return _linear(int(size), "add", (keys, columns, values), squares)


def dense() -> dict[str, object]:
    matrix = _random.normal(size=(1_000_000, 256))
    squares = np.einsum("ij,ij->j", matrix, matrix)
    return _linear(4096, "add_rows", (np.arange(len(matrix)), matrix), squares)


if __name__ == "__main__":
    work = {"adaptive": adaptive, "sparse": sparse, "dense": dense}[sys.argv[1]]
    print(json.dumps(work(*sys.argv[2:]), default=np.ndarray.tolist))
