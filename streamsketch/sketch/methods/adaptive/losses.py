"""What the state no longer holds, in a few numbers for each column. Error bars rest on these."""

import numpy as np

from streamsketch.sketch.arrays import Codes, Floats, padded
from streamsketch.sketch.methods.adaptive.depths import THRESHOLDS
from streamsketch.sketch.methods.adaptive.runs import Run


class Losses:
    """Dropped cells are made up for by those that were kept. Omitted ones are simply missing.

    A key is omitted if it alone takes half of the memory. `totals` has a column for each code.
    """

    def __init__(self, totals: Floats) -> None:
        self.totals = totals

    @classmethod
    def none(cls, codes: int = 0) -> "Losses":
        return cls(np.zeros((3, codes)))

    @property
    def width(self) -> int:
        return int(self.totals.shape[1])

    @property
    def dropped_cells(self) -> Floats:
        return self.totals[0, :]

    @property
    def dropped_squares(self) -> Floats:
        return self.totals[1, :]

    @property
    def omitted_magnitudes(self) -> Floats:
        return self.totals[2, :]

    def copy(self) -> "Losses":
        return Losses(self.totals.copy())

    def widen(self, codes: int) -> None:
        self.totals = padded(self.totals, codes)

    def at(self, codes: Codes) -> "Losses":
        """Of these codes alone. One that is newer than the table has lost nothing."""
        found = Losses.none(len(codes))
        known = codes < self.width
        found.totals[:, known] = self.totals[:, codes[known]]
        return found

    def add(self, other: "Losses", codes: Codes) -> None:
        """`codes` are this one's for the other's first codes."""
        for mine, theirs in zip(self.totals, other.totals, strict=True):
            np.add.at(mine, codes, theirs[: len(codes)])

    def add_weighted(self, other: "Losses", codes: Codes, weights: Floats) -> None:
        """As `add`, for values that are multiplied by these weights, one for each code."""
        used = min(len(codes), other.width)
        factors = np.array([weights > 0, weights**2, weights])
        self.add(Losses(other.totals[:, :used] * factors[:, :used]), codes[:used])

    def omit(self, run: Run) -> None:
        magnitudes = np.abs(run.values, dtype=np.float64) / run.per_cell(THRESHOLDS[run.depths])
        np.add.at(self.omitted_magnitudes, run.codes, magnitudes)
