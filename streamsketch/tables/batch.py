"""The updates of some consecutive lines."""

import itertools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamsketch.sketch.arrays import Floats, Indices, Matrix, Vector, Words

# A lone cell takes 18 bytes of a message, and a cell of a full row 8.
_DENSE_FROM = 8 / 18


class Target(Protocol):
    """A side of a sketch, or a publisher."""

    def add(self, rows: Vector, columns: Vector, values: Vector) -> None: ...

    def add_rows(self, rows: Vector, matrix: Matrix, columns: Vector | None = None) -> None: ...


@dataclass(frozen=True)
class Batch:
    """Rows with a name for each column of `values`, or, if that is flat, for each cell.

    `keys` are fingerprints. They serve as keys, for an unsigned integer is its own fingerprint.
    """

    lines: Indices
    keys: Words
    columns: list[str]
    values: Floats

    @classmethod
    def of_rows(cls, lines: Indices, keys: Words, columns: list[str], values: Floats) -> "Batch":
        """NaN stands for no update."""
        present = ~np.isnan(values)
        if present.mean() < _DENSE_FROM:
            i, j = np.nonzero(present)
            return cls(lines[i], keys[i], [columns[code] for code in j.tolist()], values[i, j])
        used = present.any(axis=1)
        return cls(lines[used], keys[used], columns, np.where(present, values, 0.0)[used])

    def from_line(self, line: int) -> "Batch":
        kept = self.lines >= line
        flat = self.values.ndim == 1
        columns = list(itertools.compress(self.columns, kept)) if flat else self.columns
        return Batch(self.lines[kept], self.keys[kept], columns, self.values[kept])

    def add_to(self, target: Target) -> None:
        if self.values.ndim == 1:
            target.add(self.keys, self.columns, self.values)
        else:
            target.add_rows(self.keys, self.values, self.columns)
