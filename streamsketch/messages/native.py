"""The native message forms: cell, row, replacement, a list of those, batch and packed batch."""

from typing import Any, TypeAlias

from streamsketch.errors import InputError, show, suggest
from streamsketch.messages import packed
from streamsketch.sketch.columns import column_name
from streamsketch.sketch.keys import fingerprint
from streamsketch.sketch.updates import Update, checked_value, require_equal_lengths

# (key fingerprint, column, value), all checked
Cell: TypeAlias = tuple[int, str, float]
Parsed: TypeAlias = list[Cell] | Update

_CELL = ("row", "column", "value")
_ROW = ("row", "values")
_BATCH = ("rows", "columns", "values")


def parse_native(document: Any, max_value: float) -> Parsed:
    if isinstance(document, list):
        return [cell for item in document for cell in _cells(item, max_value)]
    if isinstance(document, dict) and document.keys() & {"version", "row", "rows"} == {"version"}:
        return packed.unpack(document, max_value)
    return _cells(document, max_value)


def _cells(item: Any, max_value: float) -> list[Cell]:
    if not isinstance(item, dict):
        raise InputError(f"an update is an object, not {show(item)}")
    if "rows" in item:
        return _batch(item, max_value)
    if "values" in item:
        _require_fields(item, _ROW, optional=("old",))
        new, old = item["values"], item.get("old")
        if not isinstance(new, dict) or not isinstance(old, dict | None):
            raise InputError("'values' and 'old' must be objects that map columns to numbers")
        added, removed = list(new.items()), list((old or {}).items())
    else:
        _require_fields(item, _CELL, optional=("old",))
        added = [(item["column"], item["value"])]
        removed = [] if item.get("old") is None else [(item["column"], item["old"])]
    key = fingerprint(item["row"])
    return [
        (key, column_name(column), sign * checked_value(value, max_value))
        for sign, pairs in ((1, added), (-1, removed))
        for column, value in pairs
    ]


def _batch(item: dict[Any, Any], max_value: float) -> list[Cell]:
    _require_fields(item, _BATCH)
    lists = [item[field] for field in _BATCH]
    if not all(isinstance(each, list) for each in lists):
        raise InputError("'rows', 'columns' and 'values' must be lists")
    require_equal_lengths(*lists)
    return [
        (fingerprint(row), column_name(column), checked_value(value, max_value))
        for row, column, value in zip(*lists, strict=True)
    ]


def _require_fields(
    item: dict[Any, Any], required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> None:
    """An unknown field is refused: ignoring a misspelt "old" would give a wrong sum."""
    for field in required:
        if field not in item:
            raise InputError(
                f"field '{field}' is missing; other shapes of message need a mapping in the config",
                "missing_field",
            )
    if len(item) > len(required):
        for field in item:
            if field not in required and field not in optional:
                hint = suggest(str(field), optional)
                raise InputError(f"field {show(field)} is not part of this form{hint}")
