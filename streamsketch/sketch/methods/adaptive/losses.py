"""What the state no longer holds, in a few numbers for each column. Error bars rest on these."""

import numpy as np

from streamsketch.sketch.arrays import Codes, Floats, padded
from streamsketch.sketch.methods.adaptive.runs import THRESHOLDS, Run

DROPPED_CELLS, DROPPED_SQUARES, OMITTED = range(3)


class Losses:
    """Dropped cells are made up for by those that were kept. Omitted ones are simply missing.

    A key is omitted if it alone takes half of the memory. `totals` has, by code: the number of
    dropped cells, the sum of their squares, and the sum of the omitted cells' magnitudes.
    """

    def __init__(self, totals: Floats | None = None) -> None:
        self.totals = np.zeros((3, 0)) if totals is None else totals

    def widen(self, codes: int) -> None:
        self.totals = padded(self.totals, codes)

    def add(self, other: "Losses", codes: Codes) -> None:
        """`codes` are this one's for the other's first codes."""
        for mine, theirs in zip(self.totals, other.totals, strict=True):
            np.add.at(mine, codes, theirs[: len(codes)])

    def add_weighted(self, other: "Losses | None", codes: Codes, weights: Floats) -> None:
        """As `add`, for values that are multiplied by these weights, one for each code."""
        if other is not None:
            used = min(len(codes), other.totals.shape[1])
            factors = np.array([weights > 0, weights**2, weights])[:, :used]
            self.add(Losses(other.totals[:, :used] * factors), codes[:used])

    def drop(self, codes: Codes, values: Floats) -> None:
        codes = codes.astype(np.intp, copy=False)
        np.add.at(self.totals[DROPPED_CELLS], codes, 1.0)
        np.add.at(self.totals[DROPPED_SQUARES], codes, np.square(values, dtype=np.float64))

    def omit(self, run: Run) -> None:
        magnitudes = np.abs(run.values, dtype=np.float64) / run.per_cell(THRESHOLDS[run.depths])
        np.add.at(self.totals[OMITTED], run.codes, magnitudes)
