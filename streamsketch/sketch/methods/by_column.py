"""Methods whose state divides by column, and a worker's draft for them.

In the draft, a column with few cells stays a list of cells. Once they outweigh its sketch, they are
sketched.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import SIDES, Arrays, Floats, Indices, SideName, Words
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.methods.state import Draft, Piece, State

_CELL_BYTES = 8 + 8
# Beside four bytes for each character of a column's name: its length, its count and its rounding.
_NAME_OVERHEAD = 24


class ColumnState(State):
    @abstractmethod
    def column_bytes(self, side: SideName) -> Indices: ...

    @abstractmethod
    def extract(self, side: SideName, columns: Indices) -> Arrays:
        """The arrays of a state that has only these columns, which ascend."""

    def draft(self) -> Draft:
        return ColumnDraft(self)


class ColumnDraft(Draft):
    def __init__(self, like: ColumnState) -> None:
        self._sketched = like
        self._limit = 0
        self._widths = dict.fromkeys(SIDES, 0)
        # A sample is already no larger than its cells.
        self._most_loose_cells = 8 * like.spec.height // _CELL_BYTES
        self.clear()

    def clear(self) -> None:
        self._sketched = type(self._sketched)(self._sketched.spec, self._sketched.limits)
        self._counts = {side: np.zeros(0, np.intp) for side in SIDES}
        self._loose: dict[SideName, list[tuple[Words, Indices, Floats]]] = {s: [] for s in SIDES}
        for side, width in self._widths.items():
            self.reserve(side, width, self._limit)
            self.widen(side, width)

    def reserve(self, side: SideName, width: int, limit: int) -> None:
        self._limit = limit
        self._sketched.reserve(side, width, limit)

    def widen(self, side: SideName, width: int) -> None:
        self._widths[side] = width
        self._sketched.widen(side, width)
        if missing := width - len(self._counts[side]):
            self._counts[side] = np.pad(self._counts[side], (0, missing))

    def add_cells(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        self._counts[side] += np.bincount(columns, minlength=self._widths[side])
        self._sort_out(side, keys, columns, values)

    def add_rows(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        self._counts[side][columns] += len(keys)
        if self._counts[side][columns].min() > self._most_loose_cells:
            self._sketched.add_rows(side, keys, columns, values)
        else:
            cells = np.repeat(keys, len(columns)), np.tile(columns, len(keys)), values.ravel()
            self._sort_out(side, *cells)

    def pieces(self, index: ColumnIndex, new: Indices, room: int) -> Iterator[Piece]:
        side, names = index.side, index.names
        loose, self._loose[side] = self._loose[side], []
        if loose:
            self._sort_out(side, *map(np.concatenate, zip(*loose, strict=True)))
        counts = self._counts[side]
        heavy = counts > self._most_loose_cells
        light = ~heavy & (counts > 0)
        light[new] = ~heavy[new]
        name_bytes = np.array([4 * len(name) + _NAME_OVERHEAD for name in names], np.intp)
        sizes = self._sketched.column_bytes(side) + name_bytes
        for group in _groups(np.flatnonzero(heavy), sizes, room):
            arrays = self._sketched.extract(side, group)
            yield Piece(side, [names[at] for at in group], "sketch", arrays)
        nothing = np.empty(0, np.uint64), np.empty(0, np.intp), np.empty(0)
        keys, columns, values = self._loose[side][0] if self._loose[side] else nothing
        order = np.argsort(columns.astype(np.min_scalar_type(len(names))), kind="stable")
        start = 0
        for group in _groups(np.flatnonzero(light), _CELL_BYTES * counts + name_bytes, room):
            part = order[start : (start := start + counts[group].sum())]
            arrays = {
                "counts": counts[group].astype(np.uint32),
                "keys": keys[part],
                "values": _narrowest(values[part]),
            }
            yield Piece(side, [names[at] for at in group], "cells", arrays)

    def _sort_out(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        heavy = (self._counts[side] > self._most_loose_cells)[columns]
        if heavy.all():
            self._sketched.add_cells(side, keys, columns, values)
            return
        if heavy.any():
            self._sketched.add_cells(side, keys[heavy], columns[heavy], values[heavy])
            keys, columns, values = keys[~heavy], columns[~heavy], values[~heavy]
        self._loose[side].append((keys, columns, values))


def _narrowest(values: Floats) -> NDArray[np.floating]:
    """Counts and the like lose nothing in half the bytes."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values) else values


def _groups(columns: Indices, sizes: Indices, room: int) -> Iterator[Indices]:
    start = used = 0
    for position, size in enumerate(sizes[columns].tolist()):
        if used and used + size > room:
            yield columns[start:position]
            start, used = position, 0
        used += size
    if used:
        yield columns[start:]
