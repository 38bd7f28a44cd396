"""Checked updates. All that can be wrong with a caller's arrays is found here, beforehand."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, show
from streamsketch.sketch.arrays import (
    Arrays,
    Codes,
    Floats,
    Indices,
    Matrix,
    Seconds,
    Vector,
    Words,
)
from streamsketch.sketch.columns import column_names, encode_columns
from streamsketch.sketch.keys import fingerprints
from streamsketch.sketch.spec import MAX_VALUE

_CACHED_VALUES = 1 << 15
_WORTH_A_THREAD = 1 << 20


@dataclass(frozen=True, slots=True)
class Cells:
    """Add `values[i]` to the row with fingerprint `keys[i]`, in column `names[codes[i]]`."""

    keys: Words
    names: Sequence[str]
    codes: Codes
    values: Floats
    times: Seconds | None = None  # one for each key, under a window


@dataclass(frozen=True, slots=True)
class Rows:
    """Add `values[i, j]` to the row with fingerprint `keys[i]`, in column `names[j]`."""

    keys: Words
    names: Sequence[str]
    values: Floats
    times: Seconds | None = None


Update: TypeAlias = Cells | Rows
_Update = TypeVar("_Update", bound=Update)
# Gives the checked times of so many rows.
Timing: TypeAlias = Callable[[int], Seconds | None]


def _untimed(_: int) -> None:
    return None


def some_rows(update: _Update, part: Indices | slice) -> _Update:
    per_row = {name: getattr(update, name, None) for name in ("keys", "codes", "values", "times")}
    return replace(update, **{n: each[part] for n, each in per_row.items() if each is not None})


def make_cells(
    rows: Vector, columns: Vector, values: Vector, max_value: float, timing: Timing = _untimed
) -> Cells:
    rows = _sequence(rows, "rows", dimensions=2)
    columns = _sequence(columns, "columns")
    numbers = _as_floats(_sequence(values, "values"))
    with _checking(numbers, max_value):
        if numbers.ndim != 1:
            raise InputError("values must be a flat sequence; add_rows takes a matrix")
        require_equal_lengths(rows, columns, numbers)
        return Cells(fingerprints(rows), *encode_columns(columns), numbers, timing(len(rows)))


@contextmanager
def _checking(numbers: Floats, max_value: float) -> Iterator[None]:
    """Many values are checked on a second thread, while the block reads the keys and columns."""
    if numbers.size < _WORTH_A_THREAD:
        require_within(numbers, max_value)
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        check = pool.submit(require_within, numbers, max_value)
        try:
            yield
        finally:
            check.result()


def make_rows(
    rows: Vector,
    matrix: Matrix,
    columns: Vector | None,
    max_value: float,
    timing: Timing = _untimed,
) -> Update:
    update = unbounded_rows(rows, matrix, columns, timing)
    require_within(update.values, max_value)
    return update


def unbounded_rows(
    rows: Vector, matrix: Matrix, columns: Vector | None, timing: Timing = _untimed
) -> Update:
    """Checked in all but the sizes of the values, which are left to the caller."""
    keys = fingerprints(_sequence(rows, "rows", dimensions=2))
    if _is_frame(matrix):
        matrix, columns = _from_frame(matrix, columns)
    sparse = hasattr(matrix, "tocoo")
    matrix = matrix.tocoo(copy=False) if sparse else _as_floats(matrix)
    if matrix.ndim != 2:
        raise InputError(f"the matrix must have two dimensions, not shape {matrix.shape}")
    height, width = matrix.shape
    if height != len(keys):
        raise InputError(f"{len(keys)} row keys were given for a matrix of {height} rows")
    names = distinct_names(range(width) if columns is None else _sequence(columns, "columns"))
    if len(names) != width:
        raise InputError(f"{len(names)} column names were given for a matrix of {width} columns")
    times = timing(height)
    if sparse:
        times = None if times is None else times[matrix.row]
        return Cells(keys[matrix.row], names, matrix.col, _as_floats(matrix.data), times)
    return Rows(keys, names, matrix, times)


def require_equal_lengths(rows: Vector, columns: Vector, values: Vector) -> None:
    if not len(rows) == len(columns) == len(values):
        raise InputError(
            "rows, columns and values must have one length, "
            f"not {len(rows)}, {len(columns)} and {len(values)}"
        )


def distinct_names(columns: Vector) -> list[str]:
    names = column_names(columns)
    if len(set(names)) < len(names):
        raise InputError(f"column {show(Counter(names).most_common(1)[0][0])} is named twice")
    return names


def chosen_names(names: Vector) -> list[str]:
    """The columns that a query names: one, or several."""
    return distinct_names([names] if isinstance(names, str | int | np.integer) else names)


def checked_value(value: object, max_value: float) -> float:
    """One value of a message. A boolean there is more likely a mistake than a count."""
    if type(value) is not float and type(value) is not int:
        raise InputError(f"a value is a number, not {show(value)}", "bad_value")
    if -max_value <= value <= max_value:
        return value
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"a value must be finite, not {value}", "bad_value")
    raise InputError(f"value {show(value)} is beyond max_value, {max_value:g}", "bad_value")


def checked_values(values: Any, max_value: float) -> Floats:
    """The values as float64, of the same shape. Booleans count as 0 and 1."""
    numbers = _as_floats(values)
    require_within(numbers, max_value)
    return numbers


def require_within(numbers: Floats, max_value: float) -> None:
    # In parts, so that the second look finds each still in the processor's cache.
    whole = numbers.ravel("K") if numbers.flags.forc else numbers
    step = max(1, _CACHED_VALUES * len(whole) // max(1, whole.size))
    for start in range(0, len(whole) if whole.size else 0, step):
        part = whole[start : start + step]
        checked_value(float(part.min()), max_value)
        checked_value(float(part.max()), max_value)


def _as_floats(values: Any) -> Floats:
    _refuse_masked(values, "values")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("the values do not form a rectangular array", "bad_value") from None
    if array.dtype.kind == "O":
        for value in array.flat:
            if not isinstance(value, Real | Decimal | np.bool_):
                raise InputError(f"a value is a number, not {show(value)}", "bad_value")
            if isinstance(value, int):
                checked_value(int(value), MAX_VALUE)  # a huge one would overflow below
    elif array.dtype.kind not in "biuf" and array.size:
        raise InputError(f"values are real numbers, not {array.dtype}", "bad_value")
    return array.astype(np.float64, copy=False)


def require_finite(arrays: Arrays) -> None:
    for name, array in arrays.items():
        if array.dtype.kind == "f" and not np.isfinite(array.sum()):
            raise InputError(f"array {show(name)} holds values that are not finite")


def _is_frame(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame)


def _from_frame(frame: Any, columns: Vector | None) -> tuple[NDArray[Any], Vector]:
    for name, column in frame.items():
        if column.dtype.kind not in "biufO" or (len(column) and isinstance(column.iloc[0], str)):
            raise InputError(f"column {show(name)} holds {column.dtype}, not numbers", "bad_value")
        if column.hasnans:
            raise InputError(
                f"column {show(name)} has missing values (NaN); fillna(0) makes them no update",
                "bad_value",
            )
    if columns is None:
        columns = frame.columns
    else:
        columns = _sequence(columns, "columns")
        # Names that are the frame's own select by label: renaming by position would swap data.
        if set(columns) <= set(frame.columns):
            frame = frame[list(columns)]
    numeric = all(dtype.kind != "O" for dtype in frame.dtypes)
    return frame.to_numpy(dtype=np.float64 if numeric else object), columns


def _refuse_masked(data: object, what: str) -> None:
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise InputError(f"{what} has masked entries; fill or drop them first", "bad_value")


def _sequence(data: Vector, what: str, dimensions: int = 1) -> Sequence[Any] | NDArray[Any]:
    """Lists stay lists: numpy would turn [1, True] into integers and [2**63, -1] into floats."""
    _refuse_masked(data, what)
    if hasattr(data, "__array__"):
        array = np.asarray(data.astype(object) if _is_frame(data) else data)
        if not 1 <= array.ndim <= dimensions:
            raise InputError(f"{what} must be a flat sequence, not of shape {array.shape}")
        return array
    if isinstance(data, str | bytes | Mapping | Set) or not hasattr(data, "__iter__"):
        raise InputError(f"{what} must be a sequence or an array, not {show(data)}")
    return data if isinstance(data, list | tuple) else list(data)
