"""Column names: what makes one valid, and how an update's names become small numbers."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, show
from streamsketch.sketch.arrays import Codes

MAX_NAME_LENGTH = 1024
_COUNTABLE = 1 << 16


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


def encode_columns(columns: Sequence[Any] | NDArray[Any]) -> tuple[list[str], Codes]:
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


def _encode_integers(columns: NDArray[Any]) -> tuple[list[str], Codes]:
    # Read as unsigned, a negative number is a large one, so one pass finds both.
    highest = int(columns.view(columns.dtype.str.replace("i", "u")).max())
    if highest >= min(_COUNTABLE, np.iinfo(columns.dtype).max):
        numbers, codes = np.unique(columns, return_inverse=True)
    else:
        codes, present = columns, np.zeros(highest + 1, bool)
        for start in range(0, len(codes), _COUNTABLE):
            present[codes[start : start + _COUNTABLE]] = True
            if present.all():
                break
        numbers = np.flatnonzero(present)
        if len(numbers) < len(present):
            codes = (np.cumsum(present) - 1)[codes]
    return list(map(str, numbers.tolist())), codes
