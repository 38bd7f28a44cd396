"""A worker's sketch of the last second, kept in whichever form is smaller, column by column.

A column with few cells stays a list of cells. Once they outweigh its sketch, they are sketched.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES, Arrays, Floats, Indices, SideName, Words
from streamsketch.sketch.methods import new_state
from streamsketch.sketch.methods.state import Sink
from streamsketch.sketch.pair import Contents, SketchPair
from streamsketch.sketch.spec import Spec
from streamsketch.sketch.updates import Cells, checked_values, distinct_names, require_finite

_CELL_BYTES = 8 + 8
# Beside four bytes for each character of a column's name: its length and its count.
_NAME_OVERHEAD = 16


@dataclass(frozen=True)
class Piece:
    """Whole columns of one side.

    "cells" has `keys` and `values` grouped by column, and `counts`, the length of each group.
    "sketch" has the arrays of a sketch with only these columns.
    """

    side: SideName
    columns: list[str]
    form: Literal["cells", "sketch"]
    arrays: Arrays


def largest_column_bytes(spec: Spec) -> int:
    state = new_state(spec)
    return state.fixed_bytes + state.bytes_per_column


class PartialState(Sink):
    """It gives pieces instead of answers."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._limit = 0
        self._widths = dict.fromkeys(SIDES, 0)
        # A sample is already no larger than its cells.
        self._most_loose_cells = 8 * spec.height // _CELL_BYTES
        self.clear()

    def clear(self) -> None:
        self._sketched = new_state(self._spec)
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

    def pieces(self, side: SideName, names: list[str], new: Indices, room: int) -> Iterator[Piece]:
        """Pieces of about `room` bytes at most. `new` columns go out even if they have no cell."""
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


def checked_piece(piece: Piece, like: SketchPair) -> Cells | SketchPair:
    """The piece as something to apply to a side, or to merge."""
    names = distinct_names(piece.columns)
    if piece.form == "sketch":
        require_finite(piece.arrays)
        columns = {side: names if side == piece.side else [] for side in SIDES}
        return like.from_contents(Contents(like.spec, like.limits, columns, (), piece.arrays))
    counts, keys, values = (piece.arrays.get(name) for name in ("counts", "keys", "values"))
    if (
        counts is None
        or keys is None
        or values is None
        or (counts.dtype.str, counts.shape, keys.dtype.str) != ("<u4", (len(names),), "<u8")
        or not keys.shape == values.shape == (counts.sum(),)
    ):
        raise InputError("its counts, keys and values do not fit each other")
    codes = np.repeat(np.arange(len(names)), counts)
    return Cells(keys, names, codes, checked_values(values, like.limits.max_value))
