"""Finding the header among a table's first rows: it is the row that names the wanted fields."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from streamsketch.errors import InputError, show, suggest
from streamsketch.tables.names import PADDING, brief, fold, listed
from streamsketch.tables.report import Report

# A row's line number, and its cells.
Row: TypeAlias = tuple[int, Any]


class Header(NamedTuple):
    line: int
    names: list[str]
    cells: int  # with the blank ones at its end


def names_in(cells: Sequence[Any]) -> list[str]:
    """The cells as names, up to the last one that is not blank."""
    names = ["" if cell is None else str(cell).strip(PADDING) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> Header | None:
    """The widest such row, for a title such as `Station:,EWR` may name a field too."""
    needed = set(map(fold, wanted))
    headers = (Header(line, names_in(cells), len(cells)) for line, cells in rows)
    matching = (header for header in headers if needed <= set(map(fold, header.names)))
    return max(matching, key=lambda header: len(header.names), default=None)


def no_header(rows: Sequence[Row], wanted: Sequence[str], report: Report, hint: str) -> InputError:
    """Names what is absent from the row that comes closest."""
    needed = set(map(fold, wanted))
    names = max(
        (names_in(cells) for _, cells in rows),
        key=lambda names: (len(needed & set(map(fold, names))), len(names)),
        default=[],
    )
    if not names:
        return report.fault("it is empty", reason="empty")
    absent = next(name for name in wanted if fold(name) not in set(map(fold, names)))
    return no_field(absent, names, report, hint if len(names) == 1 else "")


def no_field(name: str, known: Sequence[str], report: Report, hint: str = "") -> InputError:
    known = [each for each in known if each]
    close = suggest(fold(name), [fold(each[:200]) for each in known[:1000]])
    return report.fault(
        f"there is no field {show(name)}{close}; it has {listed([*map(brief, known)])}{hint}",
        reason="missing_field",
    )
