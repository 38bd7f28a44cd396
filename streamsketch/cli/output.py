"""Printing: results to standard output, everything else to standard error."""

import itertools
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

from streamsketch.text import printable

if TYPE_CHECKING:
    from streamsketch.answers import Table
    from streamsketch.sketch.top_stream import Writable

BINARY_FORMATS = ("parquet", "arrow")
_MAX_TABLE_ROWS = 200


def complain(level: str, message: str) -> None:
    print(f"streamsketch: {level}: {printable(message)}", file=sys.stderr)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def chosen_format(asked: str | None) -> str:
    return asked or ("table" if sys.stdout.isatty() else "csv")


def print_result(
    result: "Writable", output_format: str | None, extra: Mapping[str, object] | None = None
) -> None:
    from streamsketch import answers

    form = chosen_format(output_format)
    if form in ("json", *BINARY_FORMATS):
        answers.write(sys.stdout.buffer, result, form, extra or {})
    else:
        print_rows(answers.as_table(result, form == "table"), output_format)
    sys.stdout.flush()
    if result.span:
        tell(f"span: {result.span}")
    for notice in result.notices:
        complain("warning", notice)


def print_rows(table: "Table", output_format: str | None) -> None:
    from streamsketch.answers import csv_lines, write_csv

    if chosen_format(output_format) == "table":
        _print_table(table, shorten=output_format is None)
    elif sys.stdout.isatty():
        sys.stdout.writelines(printable(line[:-1]) + "\n" for line in csv_lines(table))
    else:
        write_csv(sys.stdout.buffer, table)


def _print_table(table: "Table", shorten: bool) -> None:
    from rich.cells import cell_len

    remaining = iter(table.rows)
    rows = list(itertools.islice(remaining, _MAX_TABLE_ROWS if shorten else None))
    texts = [list(table.header), *([_cell_text(item) for item in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*texts, strict=True)]
    to_left = [isinstance(item, str) for item in (rows[0] if rows else table.header)]
    texts.insert(1, ["-" * width for width in widths])
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    for line in texts:
        gaps = (" " * (width - cell_len(text)) for text, width in zip(line, widths, strict=True))
        cells = zip(line, gaps, to_left, strict=True)
        print("  ".join(text + gap if left else gap + text for text, gap, left in cells).rstrip())
    if hidden := sum(1 for _ in remaining):
        tell(f"and {hidden:,} more rows; --format table or --format csv prints them all")


def _cell_text(item: str | float) -> str:
    if isinstance(item, str):
        return printable(item)
    return f"{item:,.0f}" if isinstance(item, int) or 1e5 <= abs(item) < 1e15 else f"{item:,.6g}"
