"""Column names: what makes one valid, and how an update's names become small numbers."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, show
from streamsketch.sketch.arrays import Codes, Indices

MAX_NAME_LENGTH = 1024
_CACHED_CODES = 1 << 16
# Integers are told apart with a table if it has at most so many places for each of them.
_PLACES_PER_NUMBER = 16


class Numerals(Sequence[str]):
    """The names of distinct integers, 0 or more. An index finds them without spelling them."""

    def __init__(self, numbers: Indices) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[str]:
        return map(str, self.numbers.tolist())

    @overload
    def __getitem__(self, at: int) -> str: ...

    @overload
    def __getitem__(self, at: slice) -> "Numerals": ...

    def __getitem__(self, at: int | slice) -> "str | Numerals":
        return Numerals(self.numbers[at]) if isinstance(at, slice) else str(self.numbers[at])


def names_at(names: Sequence[str], positions: Indices) -> Sequence[str]:
    if isinstance(names, Numerals):
        return Numerals(names.numbers[positions])
    return list(map(names.__getitem__, positions.tolist()))


def column_name(name: object) -> str:
    """The name as it is stored: NFC text. An integer is named by its digits."""
    if not isinstance(name, str):
        if (
            isinstance(name, bool)
            or not isinstance(name, int | np.integer)
            or abs(int(name)) >= 2**64
        ):
            raise InputError(f"a column name is text or an integer, not {show(name)}", "bad_column")
        return str(name)
    if not name.isascii():
        name = unicodedata.normalize("NFC", name)
        try:
            name.encode()
        except UnicodeEncodeError:
            raise InputError(f"column {show(name)} is not valid Unicode", "bad_column") from None
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InputError(
            f"a column name has 1 to {MAX_NAME_LENGTH} characters; {show(name)} has {len(name)}",
            "bad_column",
        )
    return str(name)


def column_names(names: Iterable[object]) -> list[str]:
    """Each as `column_name` gives it. Plain text, the usual case, is checked in bulk."""
    listed: list[Any] = list(names)
    if set(map(type, listed)) == {str} and "".join(listed).isascii():
        lengths = set(map(len, listed))
        if min(lengths) > 0 and max(lengths) <= MAX_NAME_LENGTH:
            return listed
    return [column_name(name) for name in listed]


def encode_columns(columns: Sequence[Any] | NDArray[Any]) -> tuple[Sequence[str], Codes]:
    """The names that occur, and each element's position among them."""
    if isinstance(columns, np.ndarray):
        if columns.dtype.kind in "iu" and len(columns):
            return _encode_integers(columns)
        if columns.dtype.kind in "mM":
            raise InputError(
                f"column names are text or integers, not {columns.dtype}", "bad_column"
            )
        columns = columns.tolist()
    numbering: dict[Any, int] = defaultdict(itertools.count().__next__)
    try:
        codes = np.fromiter(map(numbering.__getitem__, columns), np.intp, len(columns))
    except TypeError:  # one cannot be hashed, and this names it
        return encode_columns([column_name(name) for name in columns])
    # As keys of a dict, True and 1.0 would hide behind a 1.
    if set(map(type, numbering)) != {str} and not set(map(type, columns)) <= {str, int}:
        return encode_columns([column_name(name) for name in columns])
    return column_names(numbering), codes


def _encode_integers(columns: NDArray[Any]) -> tuple[Sequence[str], Codes]:
    # Read as unsigned, a negative number is a large one, so one pass finds both.
    highest = int(columns.view(columns.dtype.str.replace("i", "u")).max())
    most_places = max(_CACHED_CODES, _PLACES_PER_NUMBER * len(columns))
    if highest >= min(most_places, np.iinfo(columns.dtype).max):
        numbers, codes = np.unique(columns, return_inverse=True)
        if highest >= np.iinfo(columns.dtype).max // 2:  # one may be negative
            return list(map(str, numbers.tolist())), codes
        return Numerals(numbers.astype(np.intp)), codes
    is_present = np.zeros(highest + 1, bool)
    for start in range(0, len(columns), _CACHED_CODES):
        is_present[columns[start : start + _CACHED_CODES]] = True
        if is_present.all():
            return Numerals(np.arange(highest + 1)), columns
    present = np.flatnonzero(is_present)
    code_of = np.empty(highest + 1, np.int32)
    code_of[present] = np.arange(len(present))
    return Numerals(present), code_of.take(columns)
