"""`where`: what an event's fields must be for it to count."""

import math
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from msgspec import Struct

from streamsketch.errors import InputError, UsageError, show
from streamsketch.messages.fields import as_name, as_number

Scalar: TypeAlias = str | bool | int | float
_OPERATORS = ("min", "max", "not", "exists")
_WORDS = {"true": True, "false": False}


class Condition(Struct, frozen=True, omit_defaults=True):
    path: str
    among: tuple[Scalar, ...] | None = None
    outside: tuple[Scalar, ...] = ()
    min: int | float | None = None
    max: int | float | None = None
    exists: bool | None = None

    def as_written(self) -> object:
        parts = {
            "not": [*self.outside] or None,
            "min": self.min,
            "max": self.max,
            "exists": self.exists,
        }
        if self.among is None:
            return {name: value for name, value in parts.items() if value is not None}
        return self.among[0] if len(self.among) == 1 else [*self.among]

    def holds(self, field: Any) -> bool:
        """None stands for a field that is null or absent."""
        bounded = self.min is not None or self.max is not None
        if field is None:
            return not (self.exists or bounded or self.among is not None)
        if self.exists is False or any(self._equal(field, each) for each in self.outside):
            return False
        if self.among is not None and not any(self._equal(field, each) for each in self.among):
            return False
        if not bounded:
            return True
        try:
            number = as_number(field)
        except InputError as fault:
            raise InputError(f"where {show(self.path)}: {fault}", fault.reason) from None
        return (self.min is None or number >= self.min) and (self.max is None or number <= self.max)

    def _equal(self, field: Any, wanted: Scalar) -> bool:
        """Text is compared with a number as that number, for headers and keys are always text."""
        if isinstance(name := as_name(field), list | dict):
            kind = (
                "a list; to read its elements, set each" if isinstance(name, list) else "an object"
            )
            raise InputError(f"where cannot compare {show(self.path)}, which is {kind}")
        if isinstance(wanted, str):
            text = str(name).lower() if isinstance(name, bool) else str(name)
            return unicodedata.normalize("NFC", text) == wanted
        try:
            return (
                as_number(_WORDS.get(field, field) if isinstance(field, str) else field) == wanted
            )
        except InputError:
            return False


def conditions(where: Mapping[str, Any]) -> tuple[Condition, ...]:
    """From the config's table."""
    return tuple(sorted(_flattened(where, ""), key=lambda each: each.path))


def _flattened(table: Mapping[str, Any], prefix: str) -> Iterator[Condition]:
    """TOML reads `user.type = "x"` as a table within a table."""
    for name, wanted in table.items():
        path = prefix + name
        if not isinstance(wanted, dict):
            yield Condition(path, _scalars(path, wanted))
        elif wanted and wanted.keys().isdisjoint(_OPERATORS):
            yield from _flattened(wanted, f"{path}.")
        else:
            yield _with_operators(path, wanted)


def _with_operators(path: str, wanted: dict[str, Any]) -> Condition:
    if not wanted or not wanted.keys() <= set(_OPERATORS):
        raise UsageError(f"where {show(path)} takes {', '.join(_OPERATORS)}, not {show([*wanted])}")
    bounds = wanted.get("min"), wanted.get("max")
    for bound in bounds:
        if bound is not None and (type(bound) not in (int, float) or not math.isfinite(bound)):
            raise UsageError(f"where {show(path)}: min and max are numbers, not {show(bound)}")
    if not isinstance(exists := wanted.get("exists"), bool | None):
        raise UsageError(f"where {show(path)}: exists is true or false, not {show(exists)}")
    outside = _scalars(path, wanted["not"]) if "not" in wanted else ()
    return Condition(path, None, outside, *bounds, exists)


def _scalars(path: str, wanted: Any) -> tuple[Scalar, ...]:
    listed = wanted if isinstance(wanted, list) else [wanted]
    for each in listed or [listed]:
        if not isinstance(each, Scalar) or (isinstance(each, float) and not math.isfinite(each)):
            raise UsageError(f"where {show(path)} takes text, numbers or flags, not {show(each)}")
    normal = (unicodedata.normalize("NFC", e) if isinstance(e, str) else e for e in listed)
    return tuple(sorted(normal, key=repr))
