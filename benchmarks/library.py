"""The library beside SciPy and LAPACK."""

from collections.abc import Callable, Iterator
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.linalg
import scipy.sparse

from benchmarks.measure import Line, medians, per_second, timed
from streamsketch import ProductSketch, linalg
from streamsketch.sketch.methods import kernels
from streamsketch.sketch.side import Side

CELLS, KEYS = 10_000_000, 1_000_000
_TARGETS = {"numba": 2, "numpy": 1}
_random = np.random.default_rng(0)


def _sketch(kernel: str, size: int, add: Callable[..., None], *update: object) -> ProductSketch:
    with patch.object(kernels, "name", lambda: kernel):
        sketch = ProductSketch(size)
        add(sketch.a, *update)
        return sketch


def _require_norms(sketch: ProductSketch, squares: np.ndarray) -> None:
    """Each squared norm within six standard errors."""
    found = sketch.gram(columns=range(len(squares))).values.diagonal()
    np.testing.assert_allclose(found, squares, rtol=6 * (2 / sketch.size) ** 0.5)


def sparse_cells() -> Iterator[Line]:
    for size, width in ((4096, 64), (4096, 256), (16384, 1000)):
        keys, columns = (_random.integers(count, size=CELLS) for count in (KEYS, width))
        values = _random.normal(size=CELLS)
        matrix = scipy.sparse.coo_array((values, (keys.astype("i4"), columns.astype("i4"))))
        formats = {name: matrix.asformat(name) for name in ("coo", "csr", "csc")}
        work = {
            name: partial(scipy.linalg.clarkson_woodruff_transform, each, size, rng=0)
            for name, each in formats.items()
        }
        for kernel in _TARGETS:
            work[kernel] = partial(_sketch, kernel, size, Side.add, keys, columns, values)
            _require_norms(work[kernel](), formats["csc"].power(2).sum(axis=0))
        seconds = medians({name: timed(each) for name, each in work.items()}, 7)
        best = min(formats, key=seconds.__getitem__)
        for kernel, target in _TARGETS.items():
            yield Line(
                f"`add`, 10 M cells, {size:,} × {width:,}, {kernel}",
                per_second(CELLS / seconds[kernel]),
                f"SciPy on {best.upper()}, {per_second(CELLS / seconds[best])}",
                seconds[best] / seconds[kernel],
                at_least=target,
            )


def dense_rows() -> Iterator[Line]:
    matrix = _random.normal(size=(KEYS, 256))
    work = {"scipy": partial(scipy.linalg.clarkson_woodruff_transform, matrix, 4096, rng=0)}
    for kernel in _TARGETS:
        work[kernel] = partial(_sketch, kernel, 4096, Side.add_rows, np.arange(KEYS), matrix)
        _require_norms(work[kernel](), np.einsum("ij,ij->j", matrix, matrix))
    seconds = medians(
        {name: timed(each) for name, each in (work | {"read": matrix.max}).items()}, 9
    )
    speed = {name: f"{matrix.nbytes / each / 1e9:.1f} GB/s" for name, each in seconds.items()}
    for kernel, target in (("numba", 1.5), ("numpy", None)):
        yield Line(
            f"`add_rows`, 1 M × 256, {kernel}",
            f"{speed[kernel]}, {seconds['read'] / seconds[kernel]:.0%} of a plain read",
            f"SciPy, {speed['scipy']}",
            seconds["scipy"] / seconds[kernel],
            at_least=target,
        )


def small_batches() -> Iterator[Line]:
    batches = [
        (_random.integers(KEYS, size=100), _random.integers(64, size=100), np.ones(100))
        for _ in range(1000)
    ]

    def adding(size: int) -> Callable[[], float]:
        side = ProductSketch(size).a
        return timed(lambda: [side.add(*batch) for batch in batches])

    small, large = medians({size: adding(size) for size in (1 << 12, 1 << 20)}, 7).values()
    beside = f"a sketch of 2 MB, {small * 1e3:.0f} µs"
    yield Line("`add`, 100 cells, sketch of 537 MB", f"{large * 1e3:.0f} µs", beside, large / small)


def whole_matrices() -> Iterator[Line]:
    a, b = (_random.random((500_000, 512)) for _ in "ab")
    work = {"ours": partial(linalg.matmul, a, b, 4096, rng=0), "peer": partial(np.matmul, a.T, b)}
    typical_error = np.linalg.norm(a) * np.linalg.norm(b) / 4096**0.5
    assert np.linalg.norm(work["ours"]() - work["peer"]()) < 4 * typical_error
    yield _faster("`linalg.matmul`, 500,000 × 512 per side, size 4,096", "`A.T @ B`", work, 8)

    a, b = _random.normal(size=(200_000, 1000)), _random.normal(size=200_000)
    work = {"ours": partial(linalg.lstsq, a, b, rng=0), "peer": partial(scipy.linalg.lstsq, a, b)}
    np.testing.assert_allclose(work["ours"]().x, work["peer"]()[0], atol=1e-12)
    yield _faster("`linalg.lstsq`, 200,000 × 1,000", "`scipy.linalg.lstsq`", work, 1.5)


def _faster(name: str, peer: str, work: dict[str, partial[object]], target: float) -> Line:
    ours, theirs = medians({key: timed(each) for key, each in work.items()}, 3).values()
    return Line(name, f"{ours:.2f} s", f"{peer}, {theirs:.2f} s", theirs / ours, at_least=target)
