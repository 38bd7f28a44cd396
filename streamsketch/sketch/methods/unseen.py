"""The variance that a sample does not show.

The unbiased estimate of an entry's variance rests on the keys that were kept. It is 0 for a pair
that the sample missed, and too small if a large key was missed. But the state knows what each
column has lost: n cells, with squares that sum to Q. From those come four more terms.

shared      c·Qa·Qb, with c such that its sum over the whole product is the total variance that the
            sample shows. It takes the estimate's place where it is larger.
missed      The variance that two more typical keys would add, if both columns lost so many cells.
hidden      A key that is held for its weight may have lost cells before it became heavy. Each of
            its cells is taken to have met the other column as a dropped key does on average.
omitted     The most that keys too large for the memory could add.
"""

from typing import NamedTuple

import numpy as np

from streamsketch.sketch.arrays import Floats
from streamsketch.sketch.methods.weighted_rows import (
    Choice,
    Lost,
    RowSource,
    WeightedRows,
    squared,
)
from streamsketch.sketch.results import Moments

_MISSED_KEYS = 2
# By Cauchy and Schwarz the dropped cells add at most √(Qa·Qb), and two standard errors cover that.
_MOST_SHARED = 1 / 4
_BLOCK_ENTRIES = 1 << 16


class _Calibration(NamedTuple):
    """Of whole sides, so that an entry's error does not depend on what else was asked for."""

    shared: float
    dropped_keys: float
    # For each side. Losses count updates, and several updates may have been one cell.
    updates_per_cell: list[float]
    growth_of_squares: list[float]


class Unseen:
    def __init__(self, source: RowSource, *choices: Choice) -> None:
        self._source, self._choices = source, choices
        self._exposed = [np.zeros(len(choice.positions)) for choice in choices]

    def see(self, rows: WeightedRows) -> None:
        for total, side in zip(self._exposed, rows[:2], strict=True):
            total += squared(side[rows.exposed]).sum(axis=0)

    def add_to(self, moments: Moments) -> None:
        lost = list(map(self._source.lost, self._choices))
        if not any(each.any() for side in lost for each in side):
            return
        known, rate = self._calibration(), self._source.rate
        a, b = map(_as_cells, lost, known.updates_per_cell, known.growth_of_squares)
        a_typical, b_typical = (each.squares / np.maximum(1, each.cells) for each in (a, b))
        a_exposed, b_exposed = (each / known.dropped_keys for each in self._exposed)
        missed = _MISSED_KEYS * (1 - rate) / rate**2
        step = max(1, _BLOCK_ENTRIES // max(1, len(b.cells)))
        for start in range(0, len(a.cells), step):
            at = slice(start, start + step), None
            variances: Floats = moments.variances[at[0]]
            np.maximum(variances, known.shared * a.squares[at] * b.squares, out=variances)
            most_missed = np.minimum(a.cells[at], b.cells) ** 2 * _MOST_SHARED
            variances += a_typical[at] * b_typical * np.minimum(missed, most_missed)
            variances += a_exposed[at] * b.squares + a.squares[at] * b_exposed
            variances += np.square(a.omitted[at] * b.omitted)

    def _calibration(self) -> _Calibration:
        source, sides = self._source, tuple(choice.side for choice in self._choices)
        if sides not in source.remembered:
            source.remembered[sides] = _calibrate(source, *map(source.everything, sides))
        found: _Calibration = source.remembered[sides]
        return found


def _calibrate(source: RowSource, *choices: Choice) -> _Calibration:
    rows, share = source.pilot(*choices)
    # A key that is held stands for itself, and for this many that were dropped.
    others = (rows.weights - rows.lasts) / share
    squares, repeats, growths = [], [], []
    for side, lost in zip(rows[:2], map(source.lost, choices), strict=True):
        cells = others @ np.diff(side.indptr)
        squares.append(max(0.0, float(others @ squared(side).sum(axis=1))))
        repeats.append(max(1.0, lost.cells.sum() / cells) if cells > 0 else 1.0)
        growths.append(float(np.clip(squares[-1] / (lost.squares.sum() or 1), 1, repeats[-1])))
    variance, both = max(0.0, rows.total_variance() / share), squares[0] * squares[1]
    shared = min(_MOST_SHARED, variance / both) if both else _MOST_SHARED
    return _Calibration(shared, max(1.0, others.sum()), repeats, growths)


def _as_cells(lost: Lost, updates_per_cell: float, growth_of_squares: float) -> Lost:
    cells = np.maximum(lost.cells / updates_per_cell, np.minimum(1, lost.cells))
    return Lost(cells, lost.squares * growth_of_squares, lost.omitted)
