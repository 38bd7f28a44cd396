"""The flags that describe a file, declared once for `publish` and each side of `multiply`."""

import csv
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import typer

from streamsketch.cli import options
from streamsketch.errors import UsageError, show

if TYPE_CHECKING:
    from streamsketch.tables import TableSettings


class _Flag(NamedTuple):
    kind: Any
    metavar: str | None
    help: str


_LIST = list[str]
_FLAGS = {
    "row": _Flag(_LIST, "FIELD[,FIELD]", "The field or fields that hold the row key."),
    "column": _Flag(str, "FIELD", "The field that names each line's column."),
    "value": _Flag(str, "FIELD", "With --column: the amount. Without it a line counts 1."),
    "values": _Flag(_LIST, "F,F", "The fields that are columns; by default all numeric ones."),
    "time": _Flag(str, "FIELD", "The field that holds each line's time, for a window."),
    "ignore": _Flag(_LIST, "F,F", "Numeric fields that are not to be columns."),
    "missing": _Flag(_LIST, "TEXT,TEXT", "More spellings of a missing value or key."),
    "decimal": _Flag(Literal["point", "comma"], None, "The decimal mark, which settles 1,234."),
    "dates": _Flag(Literal["dmy", "mdy", "text"], None, "How to read a key like 03/04/2024."),
    "timezone": _Flag(str, "ZONE", "The zone of times that state none; by default UTC."),
    "delimiter": _Flag(str, "CHAR", "If it is not a comma, tab, semicolon or bar."),
    "encoding": _Flag(str, "NAME", "If it is not UTF-8, UTF-16 or Windows-1252."),
    "sheet": _Flag(str, "NAME", "The sheet of a workbook, if several have the fields."),
    "footer": _Flag(int, "N", "Rows at the end that are not data, such as totals."),
}
_LAYOUT = ("row", "column", "value", "values", "time")
# A side that chooses one layout is not bound by the shared flags of the other.
_DISPLACES = {"values": ("column", "value"), "column": ("values",)}


def file_flags(*sides: str) -> list[inspect.Parameter]:
    """The flags above, and each again as `--SIDE-…`."""
    return [_parameter(name, side) for side in ("", *sides) for name in _FLAGS]


def _parameter(name: str, side: str) -> inspect.Parameter:
    flag = _FLAGS[name]
    option = typer.Option(
        f"--{side}-{name}" if side else f"--{name}",
        metavar=flag.metavar,
        help=f"--{name} for {side.upper()} alone." if side else flag.help,
        hidden=bool(side) and name not in _LAYOUT,
        show_default=False,
        min=0 if flag.kind is int else None,
    )
    return options.flag(f"{side}_{name}" if side else name, flag.kind | None, option)


def table_settings(flags: Mapping[str, Any], side: str = "") -> "TableSettings":
    from streamsketch.tables import TableSettings

    chosen, own = _given(flags, ""), _given(flags, f"{side}_") if side else {}
    for name in own:
        for displaced in _DISPLACES.get(name, ()):
            chosen.pop(displaced, None)
    chosen |= own
    if chosen.get("delimiter") in ("tab", "\\t"):
        chosen["delimiter"] = "\t"
    return TableSettings(**chosen, prefix=f"--{side}-" if side else "--")


def _given(flags: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {
        name: _split(value) if flag.kind is _LIST else value
        for name, flag in _FLAGS.items()
        if (value := flags.get(prefix + name)) not in (None, [], ())
    }


def _split(texts: list[str]) -> tuple[str, ...]:
    """A list is a line of CSV, so a name that holds a comma can be quoted. A flag may repeat."""
    try:
        rows = [next(csv.reader([text], skipinitialspace=True)) or [""] for text in texts]
    except csv.Error:
        raise UsageError(f"{show(texts)} is not a list with commas between its items") from None
    return tuple(item.strip() for row in rows for item in row)
