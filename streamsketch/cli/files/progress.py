"""What the user sees of a file being read or sent: a bar in a terminal, then a summary."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from streamsketch.cli.output import complain, tell
from streamsketch.text import printable

if TYPE_CHECKING:
    from streamsketch.tables import Batch, TableReader

# Takes the fraction that is done, if it is known, and the rows so far.
Advance = Callable[[float | None, int], None]


@contextmanager
def progress_bar(doing: str) -> Iterator[Advance]:
    if not sys.stderr.isatty():
        yield lambda fraction, rows: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[rows]:,} rows"),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(printable(doing), total=None, rows=0)
        yield lambda fraction, rows: bar.update(
            task, total=None if fraction is None else 1, completed=fraction, rows=rows
        )


def read_whole(
    reader: "TableReader", batches: Iterable["Batch"], take: Callable[["Batch"], None]
) -> None:
    """Hand over each of the reader's batches, then say what was read and what was not."""
    with progress_bar(f"reading {reader.report.name}") as advance:
        for batch in batches:
            take(batch)
            advance(reader.fraction_read, reader.report.rows)
    report = reader.report
    for line in report.summary():
        tell(line)
    for warning in report.warnings:
        complain("warning", f"{report.name}: {warning}")
