"""The largest entries of a product, taken block by block so that it need not fit in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from streamsketch.options import Option
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Entry, Estimate, Top

_PART_ENTRIES = 1 << 19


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
    return Top(largest_entries(view.blocks(), k, by), view.pair.offsets)


def largest_entries(blocks: Iterable[Estimate], k: int, by: str) -> list[Entry]:
    best: list[Entry] = []
    for block in (part for whole in blocks for part in _in_parts(whole)):
        best += _candidates(block, k, by)
        best.sort(key=lambda entry: (-abs(getattr(entry, by)), entry.a, entry.b))
        del best[k:]
    return best


def _in_parts(block: Estimate) -> Iterator[Estimate]:
    """Ranking needs three more arrays of a block's size."""
    step = max(1, _PART_ENTRIES // max(1, len(block.b_columns)))
    for start in range(0, len(block.a_columns), step):
        rows = slice(start, start + step)
        by_row = ("a_columns", "values", "stderr", "a_norms")
        yield replace(block, **{name: getattr(block, name)[rows] for name in by_row})


def _candidates(block: Estimate, k: int, by: str) -> list[Entry]:
    scores = np.abs(block.values if by == "value" else block.cosine).ravel()
    chosen = np.argpartition(scores, -k)[-k:] if k < scores.size else np.arange(scores.size)
    entries = []
    for flat in chosen.tolist():
        i, j = divmod(flat, len(block.b_columns))
        value, scale = float(block.values[i, j]), float(block.a_norms[i] * block.b_norms[j])
        cosine = max(-1.0, min(1.0, value / scale)) if scale else 0.0
        entries.append(
            Entry(block.a_columns[i], block.b_columns[j], value, float(block.stderr[i, j]), cosine)
        )
    return entries


TOP = Query("top", top, "-k 5 --by cosine")
