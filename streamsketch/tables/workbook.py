"""xlsx, a row at a time. The table is on the one sheet whose header names the wanted fields."""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import openpyxl

from streamsketch.errors import StreamsketchError, show, suggest
from streamsketch.tables import limits
from streamsketch.tables.block import Block
from streamsketch.tables.grid import Grid
from streamsketch.tables.header import Header, Row, find_header, names_in, no_header
from streamsketch.tables.names import brief, fold, listed
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings
from streamsketch.tables.source import Source, check_expansion

_MAX_SHEET_ROWS = 1 << 20
_ZERO_PADDED = re.compile("00+")
_FORMAT_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.')
_KEPT_DIGITS = 15


class Workbook:
    def __init__(self, source: Source, settings: TableSettings, report: Report) -> None:
        self._source = source
        self._settings = settings
        self._report = report
        self.fraction_read: float | None = None
        report.unit = "row"

    def blocks(self) -> Iterator[Block]:
        self._check_sizes()
        with self._reading():
            book = openpyxl.load_workbook(
                self._source.seekable(), read_only=True, data_only=True, keep_links=False
            )
        with closing(book):
            stated_heights = {sheet.title: sheet.max_row for sheet in book.worksheets}
            sheet, header = self._find_table(book.worksheets)
            if len(book.worksheets) > 1:
                self._report.notes.append(f"read the sheet {show(sheet.title)}")
            grid = Grid(header, self._settings, self._report)
            for block in grid.blocks(self._table_rows(sheet, header), self._source):
                if height := stated_heights[sheet.title]:
                    self.fraction_read = min(1, block.lines[-1] / height)
                yield block

    def _check_sizes(self) -> None:
        with zipfile.ZipFile(self._source.seekable()) as archive:
            parts = archive.infolist()
        packed = sum(part.compress_size for part in parts)
        check_expansion(packed, sum(part.file_size for part in parts), self._report)
        held = (part for part in parts if not re.match("xl/(worksheets|media)/", part.filename))
        if sum(part.file_size for part in held) > limits.MAX_WORKBOOK_HELD_BYTES:
            raise self._report.fault(
                f"its text and styles take more than {limits.MAX_WORKBOOK_HELD_BYTES >> 20} MiB; "
                "save the sheet as CSV",
                reason="too_large",
            )

    def _find_table(self, sheets: list[Any]) -> tuple[Any, Header]:
        wanted, depth = self._settings.named_fields, limits.MAX_ROWS_ABOVE_HEADER + 1
        heads = {
            sheet: list(itertools.islice(self._rows(sheet), depth))
            for sheet in self._candidates(sheets)
        }
        found = [
            (sheet, header)
            for sheet, rows in heads.items()
            if (header := find_header(rows, wanted))
        ]
        if not found:
            raise no_header([*itertools.chain(*heads.values())], wanted, self._report, "")
        if len(found) > 1:
            raise self._report.fault(
                f"the sheets {listed([show(sheet.title) for sheet, _ in found])} all have these "
                f"fields; choose one with {self._settings.flag('sheet')}"
            )
        return found[0]

    def _candidates(self, sheets: list[Any]) -> list[Any]:
        if (asked := self._settings.sheet) is None:
            return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        if chosen := [sheet for sheet in sheets if fold(sheet.title) == fold(asked)]:
            return chosen
        titles = [sheet.title for sheet in sheets]
        raise self._report.fault(
            f"there is no sheet {show(asked)}{suggest(asked, titles)}; "
            f"it has {listed([*map(brief, titles)])}"
        )

    def _table_rows(self, sheet: Any, header: Header) -> Iterator[Row]:
        """Cells cannot shift in a sheet, so those beside the table are only notes."""
        width = len(header.names)
        for line, cells in self._rows(sheet):
            if line > header.line and (beside := names_in(cells[width:])):
                self._report.left_out[f"field {width + len(beside)}"] = "no name"
            yield line, cells[:width] + [None] * (width - len(cells))

    def _rows(self, sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state too small a range, which would hide rows
        rows = enumerate(sheet.iter_rows(), 1)
        while True:
            with self._reading():
                some = [(line, [*map(_value, row)]) for line, row in itertools.islice(rows, 64)]
            if not some:
                return
            if some[-1][0] > _MAX_SHEET_ROWS:
                message = f"a sheet has at most {_MAX_SHEET_ROWS:,} rows"
                raise self._report.fault(message, reason="too_large")
            yield from some

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """openpyxl warns of features that it drops, and has no error type for a damaged file."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (StreamsketchError, MemoryError):
            raise
        except Exception as error:
            cause = show(str(error.__cause__ or error))
            raise self._report.fault(f"it cannot be read as xlsx: {cause}") from None


def _value(cell: Any) -> object:
    """The cell as its owner sees it, where that bears on which key it is."""
    value = cell.value
    if type(value) is int:
        if abs(value) >= 10**_KEPT_DIGITS:
            return float(value)  # the sheet holds it as one, so its last digits are not real
        if value >= 0 and _ZERO_PADDED.fullmatch(cell.number_format):
            return str(value).zfill(len(cell.number_format))
    elif isinstance(value, datetime.datetime):
        shows_time = "h" in _FORMAT_LITERALS.sub("", cell.number_format).lower()
        if not shows_time and value.time() == datetime.time():
            return value.date().isoformat()
        return value.isoformat()
    elif isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return value
