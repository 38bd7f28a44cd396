"""Cells as row keys and column names: text that is the same from every format."""

import itertools
import operator
import re
import time
from collections.abc import Hashable, Iterable
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

import numpy as np

from streamsketch.errors import InputError, show
from streamsketch.instants import (
    MAY_BE_DATE,
    MOST_SECONDS_AHEAD,
    Instants,
    require_not_after,
    seconds_of,
)
from streamsketch.sketch.columns import column_name
from streamsketch.sketch.keys import fingerprint
from streamsketch.tables.block import CellError, Cells, Texts, is_text
from streamsketch.tables.names import PADDING
from streamsketch.tables.settings import TableSettings

# ",000" is left alone, for it may be thousands.
_WHOLE_WITH_POINT = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+|,00?)")
# With neither a point nor a plus, as in 12e5, it is more likely a hexadecimal id.
_EXPONENT = re.compile(r"-?[0-9](?:\.[0-9]{1,40}[eE]\+?|[eE]\+)[0-9]{1,2}")
# Spreadsheets round whole numbers for display from the first, and for good from the second.
_SHORTENED_FROM, _ROUNDED_FROM = 10**11, 10**15
# Short ASCII with no padding, that begins like no date and no number with a mark or an exponent.
# Both Python and Arrow read the two parts.
_ODD_START = rf"{MAY_BE_DATE.pattern}|-?\d+[.,]|-?\d[eE]\+| "
_SHORT_ASCII = r"[ -~]{0,199}[!-~]"
_ITS_OWN_LABEL = re.compile(f"(?!{_ODD_START}){_SHORT_ASCII}")
_REMEMBERED = 1 << 15
# Arrow compiles a pattern anew for each array.
_FEWEST_FOR_ARROW = 1000


class Labels:
    """An empty label means that the cell is missing."""

    def __init__(self, settings: TableSettings) -> None:
        self._missing = set(settings.missing)
        self.instants = Instants(settings.dates, settings.timezone, settings.flag("dates"))
        self._key, self._column_name = (
            lru_cache(_REMEMBERED, typed=True)(each) for each in (self._as_key, self._as_name)
        )

    def keys(self, cells: Cells) -> list[str]:
        return self._each(self._key, cells)

    def column_names(self, cells: Cells) -> list[str]:
        return self._each(self._column_name, cells)

    def time(self, cell: Any) -> int:
        """In seconds since 1970."""
        if isinstance(cell, np.integer):  # from Parquet
            cell = int(cell)
        is_float = isinstance(cell, float) and cell == cell
        if not (label := f"{cell // 1:.0f}" if is_float else self._as_key(cell)):
            raise InputError("the time is missing")
        return require_not_after(seconds_of(label), time.time() + MOST_SECONDS_AHEAD)

    def _each(self, convert: Any, cells: Cells) -> list[str]:
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iu":
            cells = list(map(str, cells.tolist()))
        labels: list[Any] = ["" if cell is None else cell for cell in cells]
        for index in self._doubtful(cells, labels):
            try:
                is_hashable = isinstance(cell := labels[index], Hashable)
                labels[index] = convert(cell) if is_hashable else convert.__wrapped__(cell)
            except InputError as error:
                raise CellError(str(error), index) from None
        return labels

    def _doubtful(self, cells: Cells, labels: list[Any]) -> Iterable[int]:
        """The cells that may not be their own labels."""
        everywhere = range(len(cells))
        if not is_text(labels) or (self._missing and self._missing.intersection(labels)):
            return everywhere
        if isinstance(cells, Texts) and len(cells) >= _FEWEST_FOR_ARROW:
            from streamsketch.tables.arrow import matches

            is_odd = matches(cells, _ODD_START) | ~matches(cells, f"{_SHORT_ASCII}$")
            odd_places: list[int] = np.flatnonzero(is_odd).tolist()
            return odd_places
        odd = map(operator.not_, map(_ITS_OWN_LABEL.fullmatch, labels))
        return itertools.compress(everywhere, odd)

    def _as_key(self, cell: Any) -> str:
        if isinstance(cell, bytes):
            cell = _decoded(cell)
        text = self._of_text(cell.strip(PADDING)) if isinstance(cell, str) else _of_typed(cell)
        return "" if text in self._missing else text

    def _of_text(self, text: str) -> str:
        if not text.isascii():
            fingerprint(text)  # refuses what is not valid Unicode
        elif text.isdigit() or text in self._missing:
            return text
        if whole := _WHOLE_WITH_POINT.fullmatch(text):
            return whole[1]
        if _EXPONENT.fullmatch(text):
            return _of_exponent(text)
        return self.instants.canonical(text)

    def _as_name(self, cell: Any) -> str:
        """Nothing is joined on a name, so what is too vague for a key can stand as spelled."""
        try:
            name = self._as_key(cell)
        except InputError:
            if not isinstance(cell, str | bool | float | np.floating | Decimal):
                raise InputError(f"a column name is text or a number, not {show(cell)}") from None
            name = cell.strip(PADDING) if isinstance(cell, str) else str(cell).lower()
        return name and column_name(name)


def _of_typed(cell: object) -> str:
    if cell is None or cell != cell:
        return ""
    if type(cell) is int or isinstance(cell, UUID):
        return str(cell)
    if isinstance(cell, Decimal):
        return str(int(cell)) if cell == cell.to_integral_value() else format(cell, "f")
    if not isinstance(cell, float | np.floating):
        raise InputError(f"a row key is an integer or text, not {show(cell)}")
    if abs(float(cell)) >= _ROUNDED_FROM:
        raise InputError(
            f"row key {float(cell)} is a float too large to keep every digit; store ids as text"
        )
    fingerprint(cell)  # refuses fractions, and narrow floats that stand for several integers
    return str(int(cell))


def _of_exponent(text: str) -> str:
    """R writes 100000 as 1e+05, which loses nothing. A spreadsheet's 1.23457E+18 does."""
    number = Decimal(text)
    if number != number.to_integral_value():
        return text
    if abs(number) >= _SHORTENED_FROM and len(number.as_tuple().digits) <= number.adjusted():
        raise InputError(f"row key {show(text)} has lost its last digits; export ids as text")
    return str(int(number))


def _decoded(cell: bytes) -> str:
    """Older Parquet writers store text as plain bytes."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        raise InputError(f"a row key is an integer or text, not {show(cell)}") from None
