"""Cells as values. A file has one decimal mark, which its own numbers show or a flag states."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from streamsketch.errors import InputError, show
from streamsketch.sketch.arrays import Floats
from streamsketch.sketch.spec import DEFAULT_MAX_VALUE
from streamsketch.tables.block import CellError, Cells, Column, is_text
from streamsketch.tables.names import PADDING
from streamsketch.tables.settings import TableSettings

MISSING = frozenset(["", "-", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"])
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: math.inf for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_MARKS = {"point": ".", "comma": ","}
_MARK_NAMES = {mark: name for name, mark in _MARKS.items()}
_LONGEST_NUMBER = 400


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    """Groups are of three digits, or of two before the last in India."""
    group = f"[{other} '’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_AS_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_NOT_PLAIN = {mark: re.compile(f"[^0-9eE+\\-\n{mark}]") for mark in ("", ".", ",")}
_USUAL_GAPS = {"": "nan", "NA": "nan"}
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_UNITS = "$€£¥₹% "
_HAS_NO_WORD = re.compile(r"[^A-DF-Za-df-z:/]+|\s*(?i:true|false|[+-]?inf(inity)?)\s*")
_TYPED = (int, float, Decimal)


class Numbers:
    def __init__(self, settings: TableSettings, semicolons: bool) -> None:
        self._flag = settings.flag("decimal")
        self._mark = _MARKS.get(settings.decimal or "", "")
        self._stated = bool(self._mark)
        # Semicolons come from the places where 1.234 is often a thousand and more.
        self._point_is_usual = not semicolons
        self._missing = MISSING | {_tidy(text) for text in settings.missing}
        self._own_missing = settings.missing

    @property
    def inferred_comma(self) -> bool:
        return self._mark == "," and not self._stated

    def tally(self, column: Column) -> tuple[int, int]:
        """How many cells look like numbers, with a unit or not, and how many are other things."""
        cells, counts = column.cells, np.bincount(column.codes)
        if isinstance(cells, np.ndarray):
            return int(counts[~np.isnan(cells)].sum()), 0
        numbers = others = 0
        for cell, count in zip(cells, counts.tolist(), strict=True):
            if not isinstance(cell, str):
                numbers += count * (isinstance(cell, _TYPED) and cell == cell)
                others += count * (cell is not None and not isinstance(cell, _TYPED))
            elif cell.strip(PADDING).lower() in self._missing:
                continue
            elif _HAS_NO_WORD.fullmatch(cell) and _readings(_without_unit(_tidy(cell))):
                numbers += count
            else:
                others += count
        return numbers, others

    def learn_mark(self, columns: Iterable[Cells]) -> None:
        """Take the mark from a number that can be read in one way only, such as 12,5."""
        for cells in columns:
            if self._mark:
                return
            if isinstance(cells, np.ndarray):
                continue
            texts = cells if is_text(cells) else [cell for cell in cells if isinstance(cell, str)]
            if "." in (joined := "".join(texts)) or "," in joined:
                readings = (_readings(_tidy(text)) for text in texts)
                self._mark = next((next(iter(each)) for each in readings if len(each) == 1), "")

    def parse(self, cells: Cells) -> Floats:
        """NaN stands for a missing value."""
        values = self._parse_plain(cells)
        if values is None:
            values = self._parse_each(cells.tolist() if isinstance(cells, np.ndarray) else cells)
        for text in self._own_missing:
            if (number := _readings(_tidy(text)).get(self._mark or ".")) is not None:
                values[values == number] = math.nan
        if (beyond := np.abs(values) > DEFAULT_MAX_VALUE).any():
            index = int(np.argmax(beyond))
            cell = cells[index].item() if isinstance(cells, np.ndarray) else cells[index]
            raise CellError(
                f"{show(cell)} is beyond the largest value, {DEFAULT_MAX_VALUE:g}", index
            )
        return values

    def _parse_plain(self, cells: Cells) -> Floats | None:
        """The usual case, in a few passes of C."""
        if isinstance(cells, np.ndarray):
            return cells.astype(np.float64)
        with suppress(ValueError, OverflowError):
            if not is_text(cells):
                typed = set(map(type, cells)) <= {int, float, bool, type(None)}
                return np.array(cells, dtype=np.float64) if typed else None
            texts: list[Any] = [*map(_USUAL_GAPS.get, cells, cells)]
            joined = "\n".join(texts)
            if _NOT_PLAIN[self._mark].search(joined.replace("nan", "")):
                return None
            if self._mark == ",":
                texts = [text.replace(",", ".") for text in texts]
            return np.fromiter(map(float, texts), np.float64, len(texts))
        return None

    def _parse_each(self, cells: Sequence[Any]) -> Floats:
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                values[index] = self._of_text(cell) if isinstance(cell, str) else _of_typed(cell)
            except InputError as error:
                raise CellError(str(error), index) from None
        return values

    def _of_text(self, cell: str) -> float:
        if (text := _tidy(cell)) in self._missing:
            return math.nan
        if not (readings := _readings(text)):
            raise InputError(f"{show(cell)} is not a number")
        if len(readings) == 2 and readings["."] == readings[","]:
            return readings["."]
        if not self._mark and len(readings) == 1:
            self._mark = next(iter(readings))
        elif not self._mark and "." in text and self._point_is_usual:
            self._mark = "."
        if not self._mark:
            raise InputError(
                f"{show(cell)} is {readings['.']:g} with {self._flag} point "
                f"and {readings[',']:g} with {self._flag} comma; give one of them"
            )
        if self._mark not in readings:
            name = _MARK_NAMES[self._mark]
            why = f"as {self._flag} says" if self._stated else "as others in the file have"
            hint = "" if self._stated else f"; {self._flag} states the mark"
            raise InputError(f"{show(cell)} is not a number with a decimal {name}, {why}{hint}")
        return readings[self._mark]


def _tidy(cell: str) -> str:
    text = cell.strip(PADDING).lower()
    if text.isascii():
        return text
    # NFKC makes full-width digits and no-break spaces plain, but it would turn 10² into 102.
    return "".join(
        character if unicodedata.category(character) == "No" else _plain(character)
        for character in text
    )


def _plain(character: str) -> str:
    return "-" if character in "−–" else unicodedata.normalize("NFKC", character)


def _without_unit(text: str) -> str:
    return text.lstrip("+-(").rstrip(")").strip(_UNITS)


def _readings(text: str) -> dict[str, float]:
    """The number that tidy text stands for under each decimal mark that can read it."""
    if text in _WORDS:
        return dict.fromkeys(_GRAMMARS, _WORDS[text])
    if len(text) > _LONGEST_NUMBER:
        return {}
    if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    return {
        mark: float(text.translate(_AS_PYTHON[mark]))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def _of_typed(cell: object) -> float:
    if cell is None:
        return math.nan
    if not isinstance(cell, _TYPED):
        raise InputError(f"{show(cell)} is not a number")
    try:
        return float(cell)
    except OverflowError:
        return math.inf
