"""The updates of some consecutive lines."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from streamsketch.sketch.arrays import (
    Flags,
    Floats,
    Indices,
    Matrix,
    Seconds,
    SideName,
    Vector,
    Words,
)
from streamsketch.sketch.columns import encode_columns
from streamsketch.sketch.updates import Cells, Update, unbounded_rows
from streamsketch.sketch.windows.times import timing_for
from streamsketch.tables import limits

if TYPE_CHECKING:
    from streamsketch.sketch.pair import SketchPair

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
    """Whole rows, with a name for each column of `values`, or else cells, if there are `codes`.

    Cell i is in column `columns[codes[i]]`. Those are distinct, and in the order of first use.
    `keys` are fingerprints. They serve as keys, for an unsigned integer is its own fingerprint.
    """

    lines: Indices
    keys: Words
    columns: list[str]
    codes: Indices | None
    values: Floats
    times: Seconds | None

    @classmethod
    def of_cells(
        cls,
        lines: Indices,
        keys: Words,
        names: list[str],
        codes: Indices,
        values: Floats,
        times: Seconds | None,
    ) -> "Batch":
        """A name may repeat, or be that of no cell."""
        columns, codes = _used(names, codes)
        if len(set(columns)) < len(columns):
            distinct, positions = encode_columns(columns)
            columns = list(distinct)
            codes = positions.astype(np.intp)[codes]
        return cls(lines, keys, columns, codes, values, times)

    @classmethod
    def of_rows(
        cls, lines: Indices, keys: Words, columns: list[str], values: Floats, times: Seconds | None
    ) -> "Batch":
        """NaN stands for no update."""
        present = ~np.isnan(values)
        if present.mean() >= _DENSE_FROM:
            whole = cls(lines, keys, columns, None, np.where(present, values, 0.0), times)
            return whole._at(np.asarray(present.any(axis=1)))
        i, j = np.nonzero(present)
        cell_times = None if times is None else times[i]
        return cls.of_cells(lines[i], keys[i], columns, j, values[i, j], cell_times)

    def pieces(self) -> Iterator["Batch"]:
        """Each fits a Kafka message of the usual size, and has whole lines."""
        height = limits.rows_per_block(self.values.size // max(1, len(self.lines)))
        starts = sorted(set(self.lines.searchsorted(self.lines[::height]).tolist()))
        for start, stop in itertools.pairwise([*starts, len(self.lines)]):
            yield self._at(slice(start, stop))

    def from_line(self, line: int) -> "Batch":
        return self._at(slice(self.lines.searchsorted(line), None))

    def add_to(self, target: Target) -> None:
        if self.codes is None:
            target.add_rows(self.keys, self.values, self.columns, time=self.times)
        else:
            names = np.array(self.columns, object)[self.codes].tolist()
            target.add(self.keys, names, self.values, time=self.times)

    def write_to(self, pair: "SketchPair", side: SideName, now: float) -> None:
        """As `add_to` a side of a sketch, which would have to number each cell's name again."""
        timing = timing_for(pair.window, self.times, now)
        update: Update
        if self.codes is None:
            update = unbounded_rows(self.keys, self.values, self.columns, timing)
        else:
            update = Cells(self.keys, self.columns, self.codes, self.values, timing(len(self.keys)))
        pair.check_and_add(side, update)

    def _at(self, kept: Flags | slice) -> "Batch":
        lines = self.lines[kept]
        keys = self.keys[kept]
        values = self.values[kept]
        times = None if self.times is None else self.times[kept]
        if self.codes is None:
            return Batch(lines, keys, self.columns, None, values, times)
        columns, codes = _used(self.columns, self.codes[kept])
        return Batch(lines, keys, columns, codes, values, times)


def _used(names: list[str], codes: Indices) -> tuple[list[str], Indices]:
    """The names that the codes stand for, in the order of first use, and the codes among those."""
    first_use = np.full(len(names), len(codes))
    np.minimum.at(first_use, codes, np.arange(len(codes)))
    used = codes[np.sort(first_use[first_use < len(codes)])]
    renumbered = np.zeros(len(names), np.intp)
    renumbered[used] = np.arange(len(used))
    return list(map(names.__getitem__, used.tolist())), renumbered[codes]
