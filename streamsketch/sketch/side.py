"""Adding to one of the two matrices: `Side` for users, and `SideWriter` behind it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamsketch.errors import UsageError
from streamsketch.sketch.arguments import Names
from streamsketch.sketch.arrays import Indices, Matrix, Seconds, SideName, Vector
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.methods.state import Sink
from streamsketch.sketch.results import Projection
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.updates import Rows, Update, make_cells, require_within, unbounded_rows


@dataclass
class SideWriter:
    """Turns column names into positions, and hands checked updates to the sink."""

    index: ColumnIndex
    sink: Sink
    max_value: float
    rounding: Rounding

    def reserve(self, names: Sequence[str]) -> list[str]:
        """The new names. This step can fail, for a limit or for memory, and changes nothing."""
        new = self.index.admit(names)
        self.sink.reserve(self.index.side, len(self.index) + len(new), self.index.limit)
        return new

    def adopt(self, new: list[str]) -> None:
        self.index.extend(new)
        self.sink.widen(self.index.side, len(self.index))

    def apply(self, update: Update, found: Indices | None = None) -> None:
        """`found` is what the index gave for its names, at any earlier time."""
        side = self.index.side
        positions = self.index.find(update.names) if found is None else found
        if len(missing := np.flatnonzero(positions < 0)):
            new = list(map(update.names.__getitem__, missing.tolist()))
            self.adopt(self.reserve(new))
            positions[missing] = self.index.find(new)
        write(self.sink, self.rounding, side, len(self.index), update, positions)

    def times(self, time: object, now: float, count: int) -> Seconds | None:
        if time is not None:
            raise UsageError("time needs a sketch with a window, as in ProductSketch(window='28d')")
        return None

    def check_and_apply(self, update: Update) -> None:
        """For an update whose values have not been held against the limit yet."""
        if isinstance(update, Rows) and update.values.size:
            new = self.reserve(update.names)
            rows = self.sink.check_rows(self.index.side, update.keys, update.values, self.max_value)
            self.adopt(new)
            rows.add_to(positions := self.index.positions(update.names))
            self.rounding.add_rows(positions, update.values, len(self.index), rows.negatives)
        else:
            require_within(update.values, self.max_value)
            self.apply(update)


def write(
    sink: Sink, rounding: Rounding, side: SideName, width: int, update: Update, positions: Indices
) -> None:
    """`positions` are the sink's numbers for the update's names."""
    if not update.values.size:
        return
    if isinstance(update, Rows):
        sink.add_rows(side, update.keys, positions, update.values)
        rounding.add_rows(positions, update.values, width)
        return
    step = sink.cells_per_call or len(update.keys)
    in_order = np.array_equal(positions, np.arange(len(positions)))
    for start in range(0, len(update.keys), step):
        part = slice(start, start + step)
        codes = update.codes[part]
        columns = codes.astype(np.intp, copy=False) if in_order else positions.take(codes)
        sink.add_cells(side, update.keys[part], columns, update.values[part])
        rounding.add_cells(columns, update.values[part], width)


class Side:
    """A or B. Each call applies whole, or raises `InputError` and changes nothing."""

    def __init__(
        self,
        writer: SideWriter,
        clock: Callable[[], float],
        project: Callable[[Names], Projection],
    ) -> None:
        self._writer, self._clock, self._project = writer, clock, project

    @property
    def columns(self) -> list[str]:
        """The column names, in the order of the product's rows (A) or columns (B)."""
        return self._writer.index.names

    def add(self, rows: Vector, columns: Vector, values: Vector, *, time: object = None) -> None:
        """Add `values[i]` to the cell at row key `rows[i]` and column `columns[i]`.

        Args:
            rows: Row keys: integers, text, or tuples of those.
            columns: Column names: text or integers. A new name makes a new column.
            values: Finite numbers. A negative one takes back an earlier update.
            time: With a window: one time for all, or one for each. Datetimes, text, or seconds
                since 1970. A time with no zone is in UTC.

        Raises:
            InputError: The lengths differ, an element is not valid, or a limit is passed.

        Example:
            >>> s = ProductSketch()
            >>> s.a.add(["u1", "u2"], ["clicks", "views"], [2, 1])
            >>> s.a.columns
            ['clicks', 'views']
        """
        writer = self._writer
        timing = partial(writer.times, time, self._clock())
        writer.apply(make_cells(rows, columns, values, writer.max_value, timing))

    def add_rows(
        self, rows: Vector, matrix: Matrix, columns: Vector | None = None, *, time: object = None
    ) -> None:
        """Add row i of `matrix` to row key `rows[i]`.

        Args:
            rows: One row key for each row of the matrix.
            matrix: An ndarray, a SciPy sparse matrix or a DataFrame.
            columns: The columns' names. By default the DataFrame's, or "0", "1", …
            time: As for `add`, with one for each row.

        Raises:
            InputError: The shapes differ, an element is not valid, or a limit is passed.

        Example:
            >>> s = ProductSketch()
            >>> s.b.add_rows(["u1", "u2"], [[30, 1], [4, 2]], columns=["total", "items"])
            >>> s.b.columns
            ['total', 'items']
        """
        timing = partial(self._writer.times, time, self._clock())
        self._writer.check_and_apply(unbounded_rows(rows, matrix, columns, timing))

    def projection(self, columns: Names = None) -> Projection:
        """A copy of ΠA or ΠB, with a row for each of the sketch's `size` rows.

        With repeats, it is the one that answers `product`. With a window, it is the whole window's.

        Args:
            columns: Only these, in this order.

        Returns:
            The names as `columns`, and the array as `values`.

        Raises:
            InputError: A column is unknown, or the method is not linear.

        Example:
            >>> s = ProductSketch(size=64)
            >>> s.a.add(["u1", "u2"], ["clicks", "views"], [2, 1])
            >>> names, values = s.a.projection()
            >>> names, values.shape
            (['clicks', 'views'], (64, 2))
        """
        return self._project(columns)
