"""A mapping: the fields of an existing topic's events that make an update. Checkpoints store it."""

from collections.abc import Callable
from typing import Literal, TypeVar

from msgspec import Struct, to_builtins

from streamsketch.errors import UsageError, show
from streamsketch.instants import duration_seconds
from streamsketch.messages.conditions import Condition
from streamsketch.messages.events import CHANGE_PARTS, is_within
from streamsketch.sketch.updates import checked_value, distinct_names

# An optional value may be absent from an event, unless all of them are.
Role = Literal["key", "column", "value", "optional value"]
Changes = Literal["debezium", "upsert"]
_Field = TypeVar("_Field")


class Time(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A part of a key: an instant, or the period that holds it."""

    time: str
    every: str | None = None

    @property
    def period_seconds(self) -> int:
        return 0 if self.every is None else duration_seconds("every", self.every)


class Product(Struct, frozen=True, forbid_unknown_fields=True):
    product: tuple[str | float, ...]


Part = str | Time | Product


class FieldMapping(Struct, frozen=True, omit_defaults=True):
    """`row` with either `column` and `value`, or `values`. Each string but `prefix` is a path."""

    row: tuple[str | Time, ...]
    column: str | None = None
    value: str | float | Product | None = None
    values: tuple[str, ...] = ()
    prefix: str = ""
    where: tuple[Condition, ...] = ()
    each: tuple[str, ...] = ()
    changes: Changes | None = None
    event_id: tuple[str, ...] = ()
    time: str | None = None

    def __str__(self) -> str:
        given = to_builtins(self)
        if self.where:
            given["where"] = {each.path: each.as_written() for each in self.where}
        return ", ".join(f"{name} = {value!r:.200}" for name, value in given.items())

    @property
    def is_plain(self) -> bool:
        """Whether format 1 of a checkpoint can hold it."""
        return self.names_only_fields and self.time is None

    @property
    def names_only_fields(self) -> bool:
        simple = all(isinstance(part, str) for part, _ in self.parts())
        named = self.row, self.column, self.value, self.values
        return simple and self == FieldMapping(*named, time=self.time)

    @property
    def paths(self) -> list[str]:
        """All that decide an event's cells."""
        named = [path for part, _ in self.parts() for path in paths_of(part)]
        named += [] if self.time is None else [self.time]
        return [*named, *self.each, *(condition.path for condition in self.where)]

    def is_of_element(self, path: str) -> bool:
        return any(is_within(path, name) for name in self.each)

    def parts(self) -> list[tuple[Part, Role]]:
        found: list[tuple[Part, Role]] = []
        self.extract(lambda part, role: found.append((part, role)))
        return found

    def extract(
        self, read: Callable[[Part, Role], _Field]
    ) -> tuple[list[_Field], list[tuple[_Field | str, _Field | float]]]:
        """The fields of the key, and the column and the value of each cell.

        This is the one description of a mapping. `read` gets a field from one event, or from a
        whole chunk of them, or only notes its path.
        """
        key = [read(part, "key") for part in self.row]
        if self.column is None:
            return key, [(path, read(path, "optional value")) for path in self.values]
        value = self.value
        number = read(value, "value") if isinstance(value, str | Product) else value or 0.0
        return key, [(read(self.column, "column"), number)]

    def check(self, max_value: float) -> None:
        long = self.column is not None and self.value is not None and not self.values
        wide = self.column is None and self.value is None and self.values
        if not self.row or not (long or wide):
            raise UsageError("a mapping needs row, and either column and value, or values")
        if "" in (*self.paths, *self.event_id):
            raise UsageError("a field's path cannot be empty")
        distinct_names([self.prefix + path for path in self.values])
        factors = self.value.product if isinstance(self.value, Product) else (self.value,)
        if not factors:
            raise UsageError("product needs the paths of the fields to multiply")
        for factor in factors:
            if isinstance(factor, float):
                checked_value(factor, max_value)
        for part in self.row:
            if isinstance(part, Time) and part.every is not None:
                duration_seconds("every", part.every)
        if len(set(self.each)) < len(self.each):
            raise UsageError("each names one list twice")
        self._check_changes()

    def check_window(self, has_window: bool) -> None:
        if not has_window and self.time is not None:
            raise UsageError('time needs a window, as in window = "28d" above the first table')
        head = (self.time or "$").partition(".")[0]
        if has_window and self.changes == "debezium" and (head[0] == "$" or head in CHANGE_PARTS):
            raise UsageError(
                "under a window, an old row must be taken back from the pane that it went to, and "
                "a change event's own time does not tell that; set time to a column of the table, "
                'as in time = "created_at"'
            )

    def _check_changes(self) -> None:
        of_key = [path for part in self.row for path in paths_of(part)]
        if self.changes == "upsert" and any(map(self.is_of_element, (*of_key, *self.event_id))):
            raise UsageError(
                "upsert replaces one whole row, so row and event_id cannot read an element of each"
            )
        if self.changes != "debezium":
            return
        if any(map(self.is_of_element, self.event_id)):
            raise UsageError("the id of a change event cannot be in an element of each")
        for path in self.paths:
            if is_within(path, "$timestamp"):
                raise UsageError(
                    f"{show(path)} differs between a row's insert and its update, so the row "
                    "could not be taken back; use a column of the table"
                )


def paths_of(part: Part) -> list[str]:
    if isinstance(part, Product):
        return [each for each in part.product if isinstance(each, str)]
    return [part.time if isinstance(part, Time) else part]
