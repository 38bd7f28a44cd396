"""CSV and its kin. The delimiter is the one that splits a line into the wanted fields."""

import csv
import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress

from streamsketch.tables import limits
from streamsketch.tables.block import Block
from streamsketch.tables.decoding import Lines
from streamsketch.tables.grid import Grid
from streamsketch.tables.header import Header, Row, find_header, no_header
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings
from streamsketch.tables.source import Source

_DELIMITERS = ",\t;|"


class Delimited:
    def __init__(
        self, lines: Lines, source: Source, settings: TableSettings, report: Report
    ) -> None:
        self._source = source
        self._settings = settings
        self._report = report
        csv.field_size_limit(limits.MAX_LINE_CHARACTERS)
        head = _head(lines)
        self.delimiter, self._header = self._find_header(head)
        lines.put_back("".join(head))
        self._lines = lines

    def blocks(self) -> Iterator[Block]:
        grid = Grid(self._header, self._settings, self._report)
        return grid.blocks(self._rows(grid), self._source)

    def _find_header(self, head: list[str]) -> tuple[str, Header]:
        wanted = self._settings.named_fields
        delimiters = self._settings.delimiter or _DELIMITERS
        split = {delimiter: _loose_rows(head, delimiter) for delimiter in delimiters}
        found = [
            (delimiter, header)
            for delimiter, rows in split.items()
            if (header := find_header(rows, wanted))
        ]
        if not found:
            hint = f"; if those are several fields, give {self._settings.flag('delimiter')}"
            raise no_header([*itertools.chain(*split.values())], wanted, self._report, hint)
        return max(found, key=lambda pair: len(pair[1].names))

    def _rows(self, grid: Grid) -> Iterator[Row]:
        # A title need not be valid CSV. Below it, a stray quote must not swallow lines unseen.
        above = self._header.line - 1
        yield from _loose_rows(list(itertools.islice(self._lines, above)), self.delimiter)
        reader = csv.reader(
            self._lines, delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        line, skipped = above + 1, above
        try:
            for cells in reader:
                yield line, cells
                while chunk := self._lines.next_chunk():
                    from streamsketch.tables.arrow import plain_table  # small files do without it

                    table = plain_table(chunk, self.delimiter, self._header.cells)
                    if table is None or not grid.has_only_data(table):
                        self._lines.put_back(chunk)
                        break
                    yield skipped + reader.line_num + 1, table
                    skipped += len(table)
                line = skipped + reader.line_num + 1
        except csv.Error as error:
            raise self._report.fault(
                f"a quoted cell does not end properly ({error}); a quote inside one is doubled",
                line,
            ) from None


def _head(lines: Iterator[str]) -> list[str]:
    head, size = [], 0
    for line in itertools.islice(lines, limits.MAX_ROWS_ABOVE_HEADER + 1):
        head.append(line)
        if (size := size + len(line)) > limits.MAX_LINE_CHARACTERS // 4:
            break
    return head


def _loose_rows(lines: Iterable[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    with suppress(csv.Error):
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    return rows
