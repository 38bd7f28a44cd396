"""The usual shapes of message, decoded straight into typed records and checked a run at a time.

This is only a quicker road to what native.py and mapper.py define. A message that does not have
the shape goes to them, and so does each message of a run that fails a check.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import attrgetter
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import UNSET, Struct

from streamsketch.messages.documents import MSGPACK_STARTS
from streamsketch.messages.mapping import FieldMapping, Part, Role
from streamsketch.messages.record import Fetched
from streamsketch.messages.timing import Clock
from streamsketch.sketch.arrays import Seconds
from streamsketch.sketch.columns import encode_columns
from streamsketch.sketch.keys import fingerprints
from streamsketch.sketch.updates import Cells, Rows, Update, checked_values, distinct_names

_Key = str | int
_Time = str | int | float
_NAMES = ("key", "column")
_Records = list[Any]
# A run of twice this many records is still in the processor's cache when it is taken apart.
_LONGEST_STEP = 2048


class _Cell(Struct, forbid_unknown_fields=True, gc=False):
    row: _Key
    column: str
    value: float
    time: _Time | None = None


class _Row(Struct, forbid_unknown_fields=True, gc=False):
    row: _Key
    values: dict[str, float]
    time: _Time | None = None


def _mapped(
    mapping: FieldMapping,
    attributes: dict[str, str],
    records: _Records,
    max_value: float,
    times: Seconds | None,
) -> Update:
    def read(path: Part, role: Role) -> Any:
        found = map(attrgetter(attributes.get(str(path), str(path))), records)
        return list(found) if role in _NAMES else np.fromiter(found, np.float64, len(records))

    fields, cells = mapping.extract(read)
    keys = fingerprints(fields[0] if len(fields) == 1 else list(zip(*fields, strict=True)))
    columns = [column for column, _ in cells]
    values = np.column_stack([np.broadcast_to(value, len(keys)) for _, value in cells])
    if isinstance(columns[0], str):
        return Rows(keys, distinct_names(columns), checked_values(values, max_value), times)
    return Cells(keys, *encode_columns(columns[0]), checked_values(values[:, 0], max_value), times)


def _native_rows(records: _Records, max_value: float, times: Seconds | None) -> Update:
    rows = list(map(attrgetter("values"), records))
    lengths = list(map(len, rows))
    keys = np.repeat(fingerprints(list(map(attrgetter("row"), records))), lengths)
    times = None if times is None else times.repeat(lengths)
    values = np.fromiter(itertools.chain.from_iterable(map(dict.values, rows)), np.float64)
    columns = encode_columns(list(itertools.chain.from_iterable(rows)))
    return Cells(keys, *columns, checked_values(values, max_value), times)


class Shape:
    def __init__(
        self,
        record: type[Any],
        to_update: Callable[[_Records, float, Seconds | None], Update],
        time: str | None = "time",
    ) -> None:
        """`time` is the attribute that may hold a record's time."""
        self.to_update, self._time = to_update, time
        self._from_json = msgspec.json.Decoder(record).decode
        self._from_msgpack = msgspec.msgpack.Decoder(record).decode

    def times(self, records: _Records, clock: Clock, fetched: Fetched, start: int) -> Seconds:
        fields = list(map(attrgetter(self._time), records)) if self._time else []
        if fields.count(None) == len(fields):
            return clock.of_kafka(fetched.timestamps(start, start + len(records)))
        return clock.of_fields(fields)

    def decode_run(self, payloads: Sequence[Any], start: int) -> _Records:
        """The records of the messages from `start` on, ending before any that does not fit."""
        first = payloads[start]
        decode = self._from_msgpack if first and first[0] in MSGPACK_STARTS else self._from_json
        records: _Records = []
        step = 8  # doubles, so that a short run costs no copy of all the rest
        try:
            while part := payloads[start + len(records) : start + len(records) + step]:
                records.extend(map(decode, part))  # keeps what came before a failure
                if (step := 2 * step) > _LONGEST_STEP:
                    break
        except (ValueError, TypeError, OverflowError, RecursionError):
            pass
        return records


@cache
def shapes_for(mapping: FieldMapping | None) -> tuple[Shape, ...]:
    if mapping is None:
        cell = FieldMapping(("row",), "column", "value")
        return Shape(_Cell, partial(_mapped, cell, {})), Shape(_Row, _native_rows)
    wanted: list[tuple[str, Any]] = [
        (str(path), _Key if role in _NAMES else float) for path, role in mapping.parts()
    ]
    wanted += [(mapping.time, _Time)] if mapping.time else []
    if not mapping.names_only_fields or any(path.startswith("$") for path, _ in wanted):
        return ()
    try:
        record, attributes = _record_type(wanted)
    except ValueError:  # one field in two roles, or a name that a record cannot have
        return ()
    return (
        Shape(record, partial(_mapped, mapping, attributes), attributes.get(mapping.time or "")),
    )


def _record_type(wanted: list[tuple[str, Any]]) -> tuple[type, dict[str, str]]:
    """A type with these dotted paths, and the attribute path that reaches each."""
    fields: list[tuple[str, Any, Any]] = []
    attribute: dict[str, str] = {}
    nested: dict[str, list[tuple[str, Any]]] = {}

    def add(name: str, kind: Any, **default: Any) -> str:
        fields.append((f"f{len(fields)}", kind, msgspec.field(name=name, **default)))
        return fields[-1][0]

    for path, kind in wanted:
        head, dot, rest = path.partition(".")
        if dot:
            nested.setdefault(head, []).append((rest, kind))
            # A field whose own name holds the dots would come first, so it must not fit.
            add(path, Literal["\0never"], default=UNSET)
        else:
            attribute[path] = add(path, kind)
    for head, inner in nested.items():
        kind, inner_attribute = _record_type(inner)
        name = add(head, kind)
        attribute |= {f"{head}.{path}": f"{name}.{each}" for path, each in inner_attribute.items()}
    return msgspec.defstruct("Event", fields, kw_only=True, gc=False), attribute
