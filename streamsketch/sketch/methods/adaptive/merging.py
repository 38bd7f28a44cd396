"""Making runs: from updates, from other runs, and in the narrowest types that lose nothing."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import Floats, Words
from streamsketch.sketch.methods.adaptive import kernels
from streamsketch.sketch.methods.adaptive.runs import Run

_Cells = NDArray[Any]

_BLOCK_CELLS = 1 << 13
_ONE_SHARD = np.empty(0, np.uint64)
# From the fewest bytes up, each with its lowest and its highest value.
_WHOLE_TYPES = [
    (kind, np.iinfo(kind).min, np.iinfo(kind).max)
    for kind in (np.uint8, np.int8, np.uint16, np.int16, np.uint32)
]


def sorted_by_shard(parts: Run, edges: Words) -> Iterator[tuple[int, Run]]:
    """For each shard that gets any of these wide parts, their wide sum.

    The parts and their cells may be in any order. One shard's cells are few enough to stay in the
    processor's cache while they are sorted.
    """
    cells = _flattened(parts)
    blocks = math.ceil(len(cells) / _BLOCK_CELLS)
    bounds = np.empty((blocks, len(edges) + 2), np.intp)
    kernels.storing.group_by_shard(cells, edges, _BLOCK_CELLS, bounds)
    for shard, size in enumerate(np.diff(bounds.sum(axis=0)).tolist()):
        if size:
            ascending = np.empty(size, cells.dtype)
            kernels.storing.sort_shard(cells, bounds, shard, ascending)
            yield shard, _added_up(ascending, size)


def sorted_in(parts: Run) -> Run:
    """As `sorted_by_shard`, into one run."""
    for _, run in sorted_by_shard(parts, _ONE_SHARD):
        return run
    return Run.blank(0, 0)


def merged(runs: Sequence[Run]) -> Run:
    """The wide sum of the runs. It has no cell of zero."""
    parts = Run.widened(runs)
    bounds = [0, *itertools.accumulate(len(run.codes) for run in runs if len(run.codes))]
    return _added_up(_merged_stretches(_flattened(parts), bounds), len(parts.keys))


def with_twins_merged(wide: Run) -> Run:
    """Parts of one key that have come to the same depth become one."""
    is_twin = (wide.keys[1:] == wide.keys[:-1]) & (wide.depths[1:] == wide.depths[:-1])
    if not is_twin.any():
        return wide
    cells = _flattened(wide)
    kernels.storing.sort_within_keys(cells)
    return _added_up(cells, len(wide.keys))


def packed(wide: Run) -> Run:
    """In the fewest bytes, and in arrays of its own."""
    return Run(
        wide.keys.copy(),
        wide.depths.copy(),
        wide.boosts.copy(),
        wide.counts.astype(np.min_scalar_type(wide.counts.max(initial=0))),
        wide.codes.astype(np.min_scalar_type(wide.codes.max(initial=0))),
        wide.values.astype(_narrowest_type(wide.values)),
    )


def _flattened(wide: Run) -> _Cells:
    cells = np.empty(len(wide.codes), kernels.storing.CELL)
    kernels.storing.flatten(wide, cells)
    return cells


def _merged_stretches(cells: _Cells, bounds: list[int]) -> _Cells:
    """The cells between each bound and the next ascend."""
    start = bounds[0]
    stop = bounds[-1]
    if len(bounds) <= 2:
        return cells[start:stop]
    # Halves of about equal size move the fewest cells.
    split = min(range(1, len(bounds) - 1), key=lambda at: abs(2 * bounds[at] - start - stop))
    first = _merged_stretches(cells, bounds[: split + 1])
    second = _merged_stretches(cells, bounds[split:])
    both = np.empty(stop - start, cells.dtype)
    kernels.storing.merge(first, second, both)
    return both


def _added_up(ascending: _Cells, most_parts: int) -> Run:
    total = Run.blank(most_parts, len(ascending))
    return total.first(*kernels.storing.add_up(ascending, total))


def _narrowest_type(values: Floats) -> type[np.number]:
    not_whole, not_single = kernels.storing.count_fractions(values)
    if not not_whole:
        lowest = values.min(initial=0)
        highest = values.max(initial=0)
        for kind, least, most in _WHOLE_TYPES:
            if least <= lowest and highest <= most:
                return kind
    return np.float64 if not_single else np.float32
