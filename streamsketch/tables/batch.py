"""The updates of some consecutive lines."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamsketch.sketch.arrays import Flags, Floats, Indices, Matrix, Seconds, Vector, Words
from streamsketch.tables import limits

# A lone cell takes 18 bytes of a message, and a cell of a full row 8.
_DENSE_FROM = 8 / 18


class Target(Protocol):
    """A side of a sketch, or a publisher."""

    def add(self, rows: Vector, columns: Vector, values: Vector, *, time: object) -> None: ...

    def add_rows(
        self, rows: Vector, matrix: Matrix, columns: Vector | None, *, time: object
    ) -> None: ...


@dataclass(frozen=True)
class Batch:
    """Rows with a name for each column of `values`, or, if that is flat, for each cell.

    `keys` are fingerprints. They serve as keys, for an unsigned integer is its own fingerprint.
    """

    lines: Indices
    keys: Words
    columns: list[str]
    values: Floats
    times: Seconds | None = None

    @classmethod
    def of_rows(
        cls, lines: Indices, keys: Words, columns: list[str], values: Floats, times: Seconds | None
    ) -> "Batch":
        """NaN stands for no update."""
        present = ~np.isnan(values)
        if present.mean() >= _DENSE_FROM:
            whole = cls(lines, keys, columns, np.where(present, values, 0.0), times)
            return whole._at(np.asarray(present.any(axis=1)))
        i, j = np.nonzero(present)
        names = [columns[code] for code in j.tolist()]
        return cls(lines[i], keys[i], names, values[i, j], None if times is None else times[i])

    def pieces(self) -> Iterator["Batch"]:
        """Each fits a Kafka message of the usual size, and has whole lines."""
        height = limits.rows_per_block(self.values.size // max(1, len(self.lines)))
        starts = np.unique(self.lines.searchsorted(self.lines[::height])).tolist()
        for start, stop in itertools.pairwise([*starts, len(self.lines)]):
            yield self._at(slice(start, stop))

    def from_line(self, line: int) -> "Batch":
        return self._at(slice(self.lines.searchsorted(line), None))

    def add_to(self, target: Target) -> None:
        if self.values.ndim == 1:
            target.add(self.keys, self.columns, self.values, time=self.times)
        else:
            target.add_rows(self.keys, self.values, self.columns, time=self.times)

    def _at(self, kept: Flags | slice) -> "Batch":
        """Cells are chosen by a slice."""
        is_flat = self.values.ndim == 1
        columns = self.columns[kept] if is_flat and isinstance(kept, slice) else self.columns
        times = None if self.times is None else self.times[kept]
        return Batch(self.lines[kept], self.keys[kept], columns, self.values[kept], times)
