"""Cells as row keys and column names: text that is the same from every format."""

import re
import time
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from streamsketch.errors import InputError, show
from streamsketch.instants import MOST_SECONDS_AHEAD, Instants, require_not_after, seconds_of
from streamsketch.sketch.columns import column_name
from streamsketch.sketch.keys import fingerprint
from streamsketch.tables.block import CellError, Column, is_text
from streamsketch.tables.names import PADDING
from streamsketch.tables.settings import TableSettings

# ",000" is left alone, for it may be thousands.
_WHOLE_WITH_POINT = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+|,00?)")
# With neither a point nor a plus, as in 12e5, it is more likely a hexadecimal id.
_EXPONENT = re.compile(r"-?[0-9](?:\.[0-9]{1,40}[eE]\+?|[eE]\+)[0-9]{1,2}")
# Spreadsheets round whole numbers for display from the first, and for good from the second.
_SHORTENED_FROM, _ROUNDED_FROM = 10**11, 10**15


class Labels:
    """An empty label means that the cell is missing."""

    def __init__(self, settings: TableSettings) -> None:
        self._missing = set(settings.missing)
        self.instants = Instants(settings.dates, settings.timezone, settings.flag("dates"))

    def keys(self, cells: Column) -> list[str]:
        return _each(self._key, cells)

    def column_names(self, cells: Column) -> list[str]:
        return _each(self._column_name, cells)

    def times(self, cells: Column, rows: list[int]) -> list[int]:
        """Of these rows, in seconds since 1970."""
        latest, known = time.time() + MOST_SECONDS_AHEAD, dict[str, int]()
        found = []
        for row in rows:
            try:
                cell = cells[row]
                label = (
                    f"{cell // 1:.0f}"
                    if isinstance(cell, float) and cell == cell
                    else self._key(cell)
                )
                if not label:
                    raise InputError("the time is missing")
                if label not in known:
                    known[label] = require_not_after(seconds_of(label), latest)
            except InputError as error:
                raise CellError(str(error), row) from None
            found.append(known[label])
        return found

    def _key(self, cell: Any) -> str:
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

    def _column_name(self, cell: Any) -> str:
        """Nothing is joined on a name, so what is too vague for a key can stand as spelled."""
        try:
            name = self._key(cell)
        except InputError:
            if not isinstance(cell, str | bool | float | np.floating | Decimal):
                raise InputError(f"a column name is text or a number, not {show(cell)}") from None
            name = cell.strip(PADDING) if isinstance(cell, str) else str(cell).lower()
        return name and column_name(name)


def _each(convert: Callable[[Any], str], cells: Column) -> list[str]:
    if isinstance(cells, np.ndarray):  # tolist would hide a narrow float's lost digits
        cells = list(cells) if cells.dtype.kind == "f" else cells.tolist()
    text = is_text(cells)
    inputs = list(dict.fromkeys(cells) if text else cells)
    labels: list[str] = []
    try:
        for cell in inputs:
            labels.append(convert(cell))
    except InputError as error:
        index = list(cells).index(inputs[len(labels)]) if text else len(labels)
        raise CellError(str(error), index) from None
    if len(labels) == len(cells):
        return labels
    return [*map(dict(zip(inputs, labels, strict=True)).__getitem__, cells)]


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
