"""Rows under a header, as delimited text and sheets have them, cut into blocks."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch.errors import show
from streamsketch.tables import limits
from streamsketch.tables.block import Block
from streamsketch.tables.header import Header, Row, names_in
from streamsketch.tables.names import PADDING, counted, fold
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings
from streamsketch.tables.source import Source

_TOTALS = frozenset(
    word + colon
    for word in (
        *("total", "totals", "grand total", "subtotal", "sum", "total général", "totale", "totaal"),
        *("summe", "gesamt", "gesamtsumme", "gesamtergebnis", "итого", "合计", "合計"),
    )
    for colon in ("", ":")
)


class Grid:
    def __init__(self, header: Header, settings: TableSettings, report: Report) -> None:
        self._header = header
        self._settings = settings
        self._report = report
        self._repeated_headers = 0
        self._start = next(at for at, name in enumerate(header.names) if name)
        self._widths: set[int] = set()
        if len(header.names) > limits.MAX_FIELDS:
            message = f"a table has at most {limits.MAX_FIELDS:,} fields"
            raise report.fault(message, header.line, reason="too_large")

    def blocks(self, rows: Iterator[Row], source: Source) -> Iterator[Block]:
        """`rows` starts at the top of the file. In place of a row, it may have an Arrow table."""
        names = self._header.names
        height, full_at = limits.rows_per_block(len(names)), limits.BLOCK_BYTES
        lines: list[int] = []
        table: list[list[Any]] = []
        for line, cells in self._data(rows):
            if is_row := isinstance(cells, list):
                lines.append(line)
                table.append(cells)
            if table and (not is_row or len(table) == height or source.bytes_read > full_at):
                yield self._block(lines, table)
                lines, table, full_at = [], [], source.bytes_read + limits.BLOCK_BYTES
            if not is_row:
                yield from self._blocks_of(cells, line)
        if table:
            yield self._block(lines, table)
        if self._repeated_headers:
            repeats = counted(self._repeated_headers, "repeat")
            self._report.notes.append(f"skipped {repeats} of the header")

    def has_only_data(self, table: Any) -> bool:
        """Whether no row of an Arrow table needs a closer look."""
        from streamsketch.tables.arrow import has_any

        signs = {"", self._header.names[self._start], *_TOTALS}
        return (
            len(table) > (self._settings.footer or 1)
            and self._widths <= {self._header.cells}
            and not has_any(table.column(self._start), signs)
            and all(
                len(e.unique()) == 1 and has_any(e, {""})
                for e in table.columns[len(self._header.names) :]
            )
        )

    def _blocks_of(self, table: Any, first_line: int) -> Iterator[Block]:
        from streamsketch.tables.arrow import column_of

        names, settings = self._header.names, self._settings
        self._widths.add(self._header.cells)
        height = limits.BLOCKS_AT_ONCE * limits.rows_per_block(
            len(names if settings.discovers_columns else settings.named_fields)
        )
        for start in range(0, len(table), height):
            part = table.slice(start, height)
            lines = np.arange(len(part)) + first_line + start
            yield Block(lines, names, lambda at, part=part: column_of(part.column(at)))  # type: ignore[arg-type,misc]

    def _data(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows between the header and the footer that are not blank."""
        self._skip_title(rows)
        footer = self._settings.footer
        held: deque[Row] = deque()
        delay = 1 if footer is None else footer
        start, name = self._start, self._header.names[self._start]
        signs_of_filler = ("", name.lower())
        totals = (
            _TOTALS if footer is None and fold(name) != fold(self._settings.column or "") else ()
        )
        first_total = None
        for row in rows:
            line, cells = row
            if not isinstance(cells, list):  # its last rows may be the footer
                yield from (*held, (line, cells.slice(0, kept := len(cells) - delay)))
                held = deque(
                    enumerate(([*e.values()] for e in cells[kept:].to_pylist()), line + kept)
                )
                continue
            first = str(cells[start] or "").strip(PADDING).lower() if len(cells) > start else ""
            if first in signs_of_filler and self._is_filler(cells):
                continue
            if first in totals and first_total is None:
                first_total = row
            held.append(row)
            if len(held) > delay:
                yield held.popleft()
        if footer is None and held:
            self._refuse_total(*held[0])
            yield held[0]
        if first_total is not None:
            (line, cells), flag = first_total, self._settings.flag("footer")
            self._report.warnings.append(
                f"{show(cells[start])} on {self._report.unit} {line} was read as data; "
                f"remove it if it is a row of totals, or else give {flag} 0"
            )

    def _skip_title(self, rows: Iterator[Row]) -> None:
        skipped = 0
        for line, cells in rows:
            if line == self._header.line:
                break
            skipped += bool(names_in(cells))
        if skipped:
            unit = self._report.unit
            self._report.notes.append(
                f"skipped {counted(skipped, unit)} above the header on {unit} {self._header.line}"
            )

    def _is_filler(self, cells: list[Any]) -> bool:
        """Blank, or the header again, as where files were joined end to end."""
        names, header = names_in(cells), self._header.names
        if len(names) != len(header) or fold(names[-1]) != fold(header[-1]):
            return not names
        repeated = [*map(fold, names)] == [*map(fold, header)]
        self._repeated_headers += repeated
        return repeated

    def _block(self, lines: list[int], table: list[list[Any]]) -> Block:
        names = self._header.names
        self._widths.update(map(len, table))
        if self._widths != {len(names)}:
            for line, cells in zip(lines, table, strict=True):
                self._check_width(line, cells)
            table = [cells[: len(names)] for cells in table]
        return Block.of(lines, names, list(zip(*table, strict=True)))

    def _check_width(self, line: int, cells: list[Any]) -> None:
        width = len(self._header.names)
        # A delimiter after every row is harmless. After only some, cells may have shifted.
        uneven = len(cells) > self._header.cells and len(self._widths) > 1
        if len(cells) < width:
            hint = f"if it is a note below the table, {self._settings.flag('footer')} N skips it"
        elif uneven or names_in(cells[width:]):
            hint = "name every field, and quote a cell that holds the delimiter"
        else:
            return
        raise self._report.fault(
            f"it has {counted(len(cells), 'field')}, but the header has {width:,}; {hint}", line
        )

    def _refuse_total(self, line: int, cells: list[Any]) -> None:
        """Totals in both files would share a key, and swamp the product."""
        named = zip(self._header.names, names_in(cells), strict=False)
        name, label = next((pair for pair in named if pair[1]), ("", ""))
        names_a_column = fold(name) == fold(self._settings.column or "") and name
        if label.lower() in _TOTALS and not names_a_column:
            flag = self._settings.flag("footer")
            raise self._report.fault(
                f"{show(label)} looks like a row of totals; {flag} 1 skips it, {flag} 0 keeps it",
                line,
                name,
            )
