"""Reading the messages of an existing topic, by naming the fields that make an update."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar

from msgspec import Struct
from msgspec.structs import asdict

from streamsketch.errors import InputError, UsageError, show
from streamsketch.messages.native import Cell
from streamsketch.sketch.columns import column_name
from streamsketch.sketch.keys import fingerprint
from streamsketch.sketch.updates import checked_value, distinct_names

# An optional value may be absent from an event, unless all of them are.
Role = Literal["name", "value", "optional value"]
_Field = TypeVar("_Field")
_ABSENT: Any = object()


class FieldMapping(Struct, frozen=True):
    """`row` with either `column` and `value`, or `values`. Each string is a dotted path."""

    row: tuple[str, ...]
    column: str | None = None
    value: str | float | None = None
    values: tuple[str, ...] = ()

    def __str__(self) -> str:
        given = {name: value for name, value in asdict(self).items() if value not in (None, ())}
        return ", ".join(f"{name} = {show(value)}" for name, value in given.items())

    def check(self, max_value: float) -> None:
        long = self.column is not None and self.value is not None and not self.values
        wide = self.column is None and self.value is None and self.values
        if not self.row or not (long or wide):
            raise UsageError("a mapping needs row, and either column and value, or values")
        if "" in (*self.row, self.column, self.value, *self.values):
            raise UsageError("a field's path cannot be empty")
        distinct_names(self.values)
        if isinstance(self.value, float):
            checked_value(self.value, max_value)

    def extract(
        self, read: Callable[[str, Role], _Field]
    ) -> tuple[list[_Field], list[tuple[_Field | str, _Field | float]]]:
        """The fields of the key, and the column and the value of each cell.

        This is the one description of a mapping. `read` gets a field from one event, or from a
        whole run of them, or only notes its path.
        """
        key = [read(path, "name") for path in self.row]
        if self.column is None:
            return key, [(path, read(path, "optional value")) for path in self.values]
        value = read(self.value, "value") if isinstance(self.value, str) else self.value or 0.0
        return key, [(read(self.column, "name"), value)]

    def parse(self, document: Any, max_value: float) -> list[Cell]:
        """The cells of one event, or of a list of events."""
        events = document if isinstance(document, list) else [document]
        return [cell for event in events for cell in self._cells(event, max_value)]

    def _cells(self, event: Any, max_value: float) -> list[Cell]:
        if not isinstance(event, dict):
            raise InputError(f"an event is an object, not {show(event)}")
        fields, pairs = self.extract(partial(_read, event))
        key = fingerprint(fields[0] if len(fields) == 1 else fields)
        if self.values and all(value is _ABSENT for _, value in pairs):
            cause = f"none of the fields {show(list(self.values))} is present"
            raise InputError(cause, "missing_field")
        return [
            (key, column_name(column), _number(value, max_value))
            for column, value in pairs
            if value is not None and value is not _ABSENT
        ]


def _number(value: object, max_value: float) -> float:
    """A flag such as `"converted": true` counts as 1."""
    return float(value) if isinstance(value, bool) else checked_value(value, max_value)


def _find(event: Any, path: str) -> Any:
    """A field whose own name holds dots comes before a nested one."""
    while isinstance(event, dict):
        if path in event:
            return event[path]
        head, dot, path = path.partition(".")
        event = event.get(head) if dot else None
    return _ABSENT


def _read(event: dict[Any, Any], path: str, role: Role) -> Any:
    value = _find(event, path)
    if value is _ABSENT and role != "optional value":
        raise InputError(f"field {show(path)} is missing", "missing_field")
    return value
