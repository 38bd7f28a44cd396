"""`Side`: one of the two matrices, as users add to it."""

from collections.abc import Callable

from streamsketch.sketch.arguments import Names
from streamsketch.sketch.arrays import Matrix, SideName, Vector
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.queries.projection import projection
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Projection
from streamsketch.sketch.updates import make_cells, unbounded_rows
from streamsketch.sketch.windows.times import timing_for


class Side:
    """A or B. Each call applies whole, or raises `InputError` and changes nothing."""

    def __init__(self, pair: SketchPair, name: SideName, clock: Callable[[], float]) -> None:
        self._pair = pair
        self._name = name
        self._clock = clock

    @property
    def columns(self) -> list[str]:
        """The column names, in the order of the product's rows (A) or columns (B)."""
        return self._pair.columns[self._name].names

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
        timing = timing_for(self._pair.window, time, self._clock())
        cells = make_cells(rows, columns, values, self._pair.limits.max_value, timing)
        self._pair.add(self._name, cells)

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
        update = unbounded_rows(
            rows, matrix, columns, timing_for(self._pair.window, time, self._clock())
        )
        self._pair.check_and_add(self._name, update)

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
        return projection(View(self._pair.cut()), self._name, columns)
