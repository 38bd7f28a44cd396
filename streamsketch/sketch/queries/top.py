"""The largest entries of a product, found without holding it in memory.

The heaviest columns go first, and their entries set a bar. A column that cannot reach the bar is
left out. The rest are multiplied a block at a time, and only the winners get standard errors.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np

from streamsketch.options import Option
from streamsketch.sketch.arrays import Codes, Floats, Indices
from streamsketch.sketch.methods.factors import BLOCK_ENTRIES, Entries, Factors, PerColumn
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Entry, Estimate, Top, make_estimate

_FIRST_COLUMNS = 64
# Rounding may put a ceiling just below the entry that it bounds.
_SLACK = 1 - 1e-9


class _Best(NamedTuple):
    left: Codes
    right: Codes
    scores: Floats


def top(
    view: View,
    k: Annotated[int, Option("How many.", "N", lowest=1, highest=100_000)] = 20,
    by: Annotated[Literal["value", "cosine"], Option("What to rank by.")] = "value",
) -> Top:
    """The entries of AᵀB with the largest magnitude.

    Args:
        k: How many, from 1 to 100,000.
        by: "value", or "cosine" for the value over the norms of its two columns.

    Returns:
        A `Top`: a list of `Entry`, the largest first.

    Example:
        >>> [(entry.a, entry.b, entry.value) for entry in sketch.top(1)]
        [('clicks', 'total', 64.0)]
    """
    factors = view.pair.state.factors("a", "b")
    if math.prod(factors.shape) <= BLOCK_ENTRIES:
        entries = largest_entries(view.product(), k, by)
    else:
        best = _search(factors, k, by)
        entries = _ranked(_described(view, factors, best.left, best.right), by)
    return Top(entries, view.pair.offsets, factors.exact)


def largest_entries(block: Estimate, k: int, by: str) -> list[Entry]:
    chosen = largest(np.abs(block.values if by == "value" else block.cosine).ravel(), k)
    return _ranked(_entries_at(block, *np.unravel_index(chosen, block.values.shape)), by)


def largest(scores: Floats, k: int) -> Indices:
    """Their positions, in no order."""
    return np.argpartition(-scores, k)[:k] if k < len(scores) else np.arange(len(scores))


def _search(factors: Factors, k: int, by: str) -> _Best:
    height, width = factors.shape
    scales = np.ones(height), np.ones(width)
    if by == "cosine":
        left, right = (1 / np.sqrt(np.where(e > 0, e, np.inf)) for e in factors.squares())
        scales = left, right
    ceilings = factors.ceilings(scales)
    a = largest(ceilings[0], max(_FIRST_COLUMNS, math.isqrt(k) + 1, k // width + 1))
    b = largest(ceilings[1], max(_FIRST_COLUMNS, k // len(a) + 1))
    first = Entries(a[:, None], b, factors.select(a, b).moments().values)
    best = _improved(_Best(a[:0], b[:0], np.empty(0)), first, scales, k)
    a, b = (np.flatnonzero(each > _SLACK * best.scores.min()) for each in ceilings)
    for block in factors.select(a, b).entries():
        best = _improved(best, Entries(a[block.left], b[block.right], block.values), scales, k)
    return best


def _improved(best: _Best, block: Entries, scales: PerColumn, k: int) -> _Best:
    scores = (np.abs(block.values) * scales[0][block.left] * scales[1][block.right]).ravel()
    above = np.flatnonzero(scores > (best.scores.min() if len(best.scores) else -1))
    chosen = above[largest(scores[above], k)]
    left = np.append(best.left, np.broadcast_to(block.left, block.values.shape).flat[chosen])
    right = np.append(best.right, np.broadcast_to(block.right, block.values.shape).flat[chosen])
    scores = np.append(best.scores, scores[chosen])
    distinct = np.unique(left * len(scales[1]) + right, return_index=True)[1]
    kept = distinct[largest(scores[distinct], k)]
    return _Best(left[kept], right[kept], scores[kept])


def _described(view: View, factors: Factors, left: Codes, right: Codes) -> Iterator[Entry]:
    """From the blocks of the product that hold these pairs, halved until each is small."""
    (a, i), (b, j) = np.unique(left, return_inverse=True), np.unique(right, return_inverse=True)
    a, b = a.astype(np.intp), b.astype(np.intp)
    if len(a) * len(b) > 4 * BLOCK_ENTRIES:
        for half in np.array_split(np.argsort(left if len(a) > len(b) else right), 2):
            yield from _described(view, factors, left[half], right[half])
        return
    names = view.pair.columns["a"].names_at(a), view.pair.columns["b"].names_at(b)
    block = make_estimate(*names, factors.select(a, b).moments(), {}, factors.exact)
    yield from _entries_at(block, i, j)


def _entries_at(block: Estimate, left: Indices, right: Indices) -> Iterator[Entry]:
    for i, j in zip(left.tolist(), right.tolist(), strict=True):
        value, scale = float(block.values[i, j]), float(block.a_norms[i] * block.b_norms[j])
        cosine = max(-1.0, min(1.0, value / scale)) if scale else 0.0
        stderr = float(block.stderr[i, j])
        yield Entry(block.a_columns[i], block.b_columns[j], value, stderr, cosine)


def _ranked(entries: Iterable[Entry], by: str) -> list[Entry]:
    return sorted(entries, key=lambda entry: (-abs(getattr(entry, by)), entry.a, entry.b))


TOP = Query("top", top, "-k 5 --by cosine")
