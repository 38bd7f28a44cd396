"""What rounding may have cost a column, whatever the method.

A sum loses digits that matter only if large terms cancel in it, and that takes negative updates. If
theirs add up to L in magnitude, one addition is off by at most about ε·L. So after n updates, the
column is off by about ε·L·√n in norm.
"""

import math

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import Arrays, Floats, Indices, SideName, padded
from streamsketch.sketch.methods import kernels

_EPSILON = np.finfo(np.float64).eps
_CACHED_VALUES = 1 << 15
# Beside a column's norm, less than this is the ordinary rounding of any sum.
_WORTH_TELLING = 1e-9
# After a huge value was taken back, ε·L may be as large as real cells.
_LARGEST_DUST = 1e-9


class Rounding:
    def __init__(self, side: SideName) -> None:
        self._names = f"{side}_negatives", f"{side}_updates"
        self._negatives = np.zeros(0)
        self._updates = 0.0

    @property
    def columns(self) -> Indices:
        """Those that have had a negative update."""
        return np.flatnonzero(self._negatives)

    def add_cells(self, columns: Indices, values: Floats, width: int) -> None:
        self._updates += len(values)
        if values.min() >= 0:
            return
        if compiled := kernels.compiled_for(len(values)):
            cells = (
                np.require(columns, np.intp, ["C", "A"]),
                np.require(values, np.float64, ["C", "A"]),
            )
            compiled.add_negatives(self._widened(width), *cells)
        else:
            np.subtract.at(self._widened(width), columns, np.minimum(values, 0))

    def add_rows(
        self, columns: Indices, values: Floats, width: int, sums: Floats | None = None
    ) -> None:
        """`sums` are those of each column's negative values, if the caller has them."""
        self._updates += len(values)
        if sums is None:
            step, sums = max(1, _CACHED_VALUES // len(columns)), np.zeros(len(columns))
            for block in (values[start : start + step] for start in range(0, len(values), step)):
                sums -= np.ones(len(block)) @ np.minimum(block, 0)
        if sums.any():
            self._widened(width)[columns] += sums

    def errors(self, columns: Indices, squares: Floats) -> Floats:
        """For columns with these squared norms. 0 where it is not worth telling."""
        errors = _EPSILON * math.sqrt(self._updates) * self._at(columns)
        return np.where(errors > _WORTH_TELLING * np.sqrt(squares), errors, 0)

    def dust(self, width: int) -> Floats:
        """For each column: a cell no larger than this is what is left of updates that cancelled."""
        return np.minimum(_LARGEST_DUST, 4 * _EPSILON * self._at(np.arange(width)))

    def arrays(self, columns: Indices) -> Arrays:
        """None at all while there is nothing to keep."""
        held = self._at(columns), np.array([self._updates])
        return dict(zip(self._names, held, strict=True)) if held[0].any() else {}

    def take(self, arrays: Arrays, columns: Indices, width: int) -> None:
        """Add what `arrays` gave for these columns, and remove it from the dict."""
        negatives, updates = (arrays.pop(name, None) for name in self._names)
        if negatives is None and updates is None:
            return
        if (
            negatives is None
            or updates is None
            or (negatives.shape, updates.shape) != (columns.shape, (1,))
            or min(negatives.min(initial=0), updates[0]) < 0
        ):
            raise InputError(f"array {self._names[0]!r} does not fit the columns")
        self._widened(width)[columns] += negatives
        self._updates += float(updates[0])

    def add(self, other: "Rounding", columns: Indices, width: int, weight: float = 1) -> None:
        """The other's columns are these of this one."""
        if weight and (held := other.arrays(np.arange(len(columns)))):
            held[self._names[0]] *= weight
            self.take(held, columns, width)

    def forget(self, columns: Indices) -> None:
        self._negatives[columns[columns < len(self._negatives)]] = self._updates = 0.0

    def _at(self, columns: Indices) -> Floats:
        if not len(self._negatives):
            return np.zeros(len(columns))
        return np.where(
            columns < len(self._negatives), self._negatives.take(columns, mode="clip"), 0
        )

    def _widened(self, width: int) -> Floats:
        self._negatives = padded(self._negatives[None], width).reshape(-1)
        return self._negatives
