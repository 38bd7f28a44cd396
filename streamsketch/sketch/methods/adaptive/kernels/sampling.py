"""Weighing keys, and trimming the parts that are no longer under their thresholds.

Runs are wide here. weights.py and losses.py describe the tables.
"""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from streamsketch.compiling import helper, kernel, of_vectors, reads, writes
from streamsketch.sketch.arrays import Floats, Words
from streamsketch.sketch.hashing import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER
from streamsketch.sketch.methods.adaptive.runs import WIDE_TYPES, Run

Singles = NDArray[np.float32]

_RUN = of_vectors(Run, WIDE_TYPES)
_SINGLES = writes(types.float32)
_SINGLES_TABLE = writes(types.float32, 2)
# A rare column's typical size leans on its side's, as if it had had this many such updates.
_PRIOR_UPDATES = np.float32(4)
# An update counts as at most so many halvings larger or smaller than a typical one.
_MOST_HALVINGS = np.float32(30)


@kernel(_RUN, _SINGLES, _SINGLES_TABLE, writes(types.float64, 2), types.float64)
def measure(run: Run, logs: Singles, sizes: Singles, side_sizes: Floats, full: float) -> None:
    """Add log₂ of each cell's size to the sums of its column and of its side."""
    codes = run.codes
    values = run.values
    for cell in range(len(codes)):
        if values[cell] == 0:
            continue
        code = codes[cell]
        side_sizes[0, code & 1] += 1
        side_sizes[1, code & 1] += logs[cell]
        sizes[0, code] += 1
        sizes[1, code] += logs[cell]
        if sizes[0, code] > full:
            sizes[0, code] /= 2
            sizes[1, code] /= 2


@helper
def _counters(key: np.uint64, width: int) -> tuple[Any, Any]:
    """A key's places in the two rows of the table. They say nothing of u."""
    word = key + GAMMA
    word = (word ^ (word >> np.uint64(30))) * FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * SECOND_MULTIPLIER
    word ^= word >> np.uint64(31)
    mask = np.uint64(width - 1)
    return word & mask, (word >> np.uint64(32)) & mask


@kernel(_RUN, _SINGLES, _SINGLES_TABLE, _SINGLES, _SINGLES_TABLE)
def score(run: Run, logs: Singles, sizes: Singles, side_logs: Singles, table: Singles) -> None:
    """Add the square of each cell's size over its column's typical size to its key's counters."""
    keys, _, _, counts, codes, values = run
    start = 0
    for part in range(len(keys)):
        total = np.float32(0)
        for cell in range(start, start + counts[part]):
            if values[cell] == 0:
                continue
            code = codes[cell]
            prior = _PRIOR_UPDATES * side_logs[code & 1]
            typical = (sizes[1, code] + prior) / (sizes[0, code] + _PRIOR_UPDATES)
            halvings = min(max(logs[cell] - typical, -_MOST_HALVINGS), _MOST_HALVINGS)
            total += np.exp2(halvings + halvings)
        start += counts[part]
        first, second = _counters(keys[part], table.shape[1])
        table[0, first] += total
        table[1, second] += total


@kernel(reads(types.uint64), reads(types.float32, 2), _SINGLES)
def look_up(keys: Words, table: Singles, scores: Singles) -> None:
    """Other keys only add to a key's counters, so the lower one is nearer to its score."""
    for at in range(len(keys)):
        first, second = _counters(keys[at], table.shape[1])
        scores[at] = min(table[0, first], table[1, second])


@kernel(_RUN, types.intp, reads(types.int64), writes(types.float64), writes(types.float64), _RUN)
def trim(
    run: Run,
    rate_depth: int,
    limits: NDArray[np.int64],
    dropped_cells: Floats,
    dropped_squares: Floats,
    kept: Run,
) -> tuple[int, int]:
    """Lower each part's threshold to θ·w, and copy to `kept` the parts that are still under it.

    The result is the numbers of parts and of cells in `kept`.
    """
    keys, depths, boosts, counts, codes, values = run
    kept_keys, kept_depths, kept_boosts, kept_counts, kept_codes, kept_values = kept
    parts_done = 0
    cells_done = 0
    start = 0
    for part in range(len(keys)):
        depth = max(depths[part], rate_depth - boosts[part])
        stop = start + counts[part]
        if np.uint32(keys[part]) < limits[depth]:
            kept_keys[parts_done] = keys[part]
            kept_depths[parts_done] = depth
            kept_boosts[parts_done] = boosts[part]
            kept_counts[parts_done] = counts[part]
            parts_done += 1
            for cell in range(start, stop):
                kept_codes[cells_done] = codes[cell]
                kept_values[cells_done] = values[cell]
                cells_done += 1
        else:
            for cell in range(start, stop):
                dropped_cells[codes[cell]] += values[cell] != 0
                dropped_squares[codes[cell]] += values[cell] * values[cell]
        start = stop
    return parts_done, cells_done
