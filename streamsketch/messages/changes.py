"""Debezium's change events: the row to take back and the row to add, if both are whole."""

import re
from typing import Any

import numpy as np

from streamsketch.errors import InputError, show
from streamsketch.messages import signs
from streamsketch.messages.events import CHANGE_PARTS, RECORD_PARTS, Event
from streamsketch.messages.fields import as_name
from streamsketch.sketch.arrays import Flags

_FULL_ROWS = (
    "Have the database log whole rows: in PostgreSQL, ALTER TABLE … REPLICA IDENTITY FULL; "
    "in MySQL, binlog_row_image=FULL. Then take a new snapshot into a new topic, and rebuild"
)
_NEW_SNAPSHOT = "Take one new snapshot into a new topic, and rebuild from that"
UNAVAILABLE = "__debezium_unavailable_value"
# Where a connector was in its database's log. All rows of one snapshot have the same.
_POSITION_FIELDS = ("lsn", "file", "pos", "commit_lsn", "scn")
_TABLE_FIELDS = ("db", "schema", "table")
SNAPSHOT_FIELDS = (*_POSITION_FIELDS, *_TABLE_FIELDS, "snapshot")
# What PostgreSQL's connector puts in a column that is NOT NULL, if the log lacks it.
_BLANK_TEXT = re.compile(r"|0(\.0*)?|AA==|\{\}|1970-01-01(T00:00:00(\.0+)?Z)?|[0-]{36}")


class BrokenChangeError(InputError):
    """No right sum exists from this message on. The text ends with the cure."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "bad_change")


class ChangeReader:
    def __init__(self, paths: list[str], seen: signs.Signs) -> None:
        heads = {path: path.partition(".")[0] for path in paths}
        self._paths = {path: head for path, head in heads.items() if head not in RECORD_PARTS}
        self._signs = seen

    def rows(self, event: Event) -> tuple[Event | None, Event | None]:
        """`before` and `after`, as they stand in the event."""
        change = event.body
        if change.get("op") not in ("r", "c", "u", "d", "t", "m"):
            raise InputError(
                f"it is not a Debezium change event, as it has no known 'op'{event.why_not('op')}. "
                'For rows that Debezium has flattened, use changes = "upsert"',
                "bad_change",
            )
        before, after = (event.message.within(change.get(name)) for name in ("before", "after"))
        if not isinstance(before, dict | None) or not isinstance(after, dict | None):
            raise InputError("'before' and 'after' must be objects or null", "bad_change")
        old, new = (
            None if row is None else Event(event.message, row, change=change)
            for row in (before, after)
        )
        return old, new

    def checked(self, event: Event) -> tuple[Event | None, Event | None]:
        """The row to take back, and the row to add."""
        (old, new), op = self.rows(event), event.body["op"]
        if op == "t":
            raise BrokenChangeError(
                f"the table was truncated, and its old rows cannot be taken back. {_NEW_SNAPSHOT}"
            )
        if op == "m":
            return None, None
        if op != "d" and new is None:
            raise BrokenChangeError(f"an insert or an update has no 'after'. {_FULL_ROWS}")
        if op == "r":
            self._require_one_snapshot(event.body.get("source"))
        old, new = old if op in "ud" else None, None if op == "d" else new
        for row in filter(None, (old, new)):
            if lost := [name for name in self._columns(row) if row.body.get(name) == UNAVAILABLE]:
                raise BrokenChangeError(f"the log lacks the value of {show(lost[0])}. {_FULL_ROWS}")
        if new is not None:
            self._note(new)
        if op in "ud":
            return self._whole_before(old, new), new
        return None, new

    def _whole_before(self, old: Event | None, new: Event | None) -> Event | None:
        what = "an update" if new else "a delete"
        if old is None:
            if new is not None and not self._beside_the_key(new):
                return new  # the primary key is all that counts, and an update does not change it
            raise BrokenChangeError(f"{what} has no 'before' to take back. {_FULL_ROWS}")
        is_document = old.change is not None and isinstance(old.change["before"], str)
        for name in () if is_document else self._columns(old):
            known = name in new.body if new else signs.COLUMN + name in self._signs
            if known and name not in old.body:
                raise BrokenChangeError(f"the 'before' of {what} lacks {show(name)}. {_FULL_ROWS}")
        if new is not None or not self._is_blank(old):
            self._signs.add(signs.FULL_BEFORE)
        elif not {signs.FULL_BEFORE, signs.BLANK_ROW} <= self._signs:
            raise BrokenChangeError(
                f"the 'before' of a delete has only the primary key. {_FULL_ROWS}"
            )
        return old

    def _note(self, new: Event) -> None:
        self._signs.update(signs.COLUMN + name for name in self._columns(new) if name in new.body)
        if signs.BLANK_ROW not in self._signs and self._is_blank(new):
            self._signs.add(signs.BLANK_ROW)

    def _columns(self, row: Event) -> set[str]:
        """Those that the mappings read."""
        names = {path if path in row.body else head for path, head in self._paths.items()}
        return {name for name in names if name in row.body or name not in CHANGE_PARTS}

    def _beside_the_key(self, row: Event) -> set[str]:
        try:
            key = row.message.key
        except InputError:
            key = None
        return self._columns(row) - (key.keys() if isinstance(key, dict) else set())

    def _is_blank(self, row: Event) -> bool:
        """As a delete's `before` is if the database logs only primary keys."""
        filled = {name for name in self._columns(row) if not _is_blank(row.body.get(name))}
        if len(filled) == len(self._columns(row)):
            return False
        others = self._beside_the_key(row)
        return bool(others) and others.isdisjoint(filled)

    def _require_one_snapshot(self, source: Any) -> None:
        if not isinstance(source, dict):
            return
        table, position = snapshot_sign(source)
        again = position and not self._signs.note_snapshot(table, position)
        if again or source.get("snapshot") == "incremental":
            raise BrokenChangeError(
                f"Debezium has begun {'a second' if again else 'an incremental'} snapshot of "
                f"{show(table)}, which sends rows that the sum may hold already. {_NEW_SNAPSHOT}"
            )


def snapshot_sign(source: dict[str, Any]) -> tuple[str, str]:
    """The table, and the position in the database's log."""
    table, position = (
        mark.join(f"{source[name]!s:.100}" for name in names if source.get(name))
        for mark, names in ((".", _TABLE_FIELDS), ("/", _POSITION_FIELDS))
    )
    return table, position.replace(" ", "")


def blanks(fields: list[Any]) -> Flags:
    test = _BLANK_TEXT.fullmatch if set(map(type, fields)) == {str} else _is_blank
    return np.fromiter(map(bool, map(test, fields)), bool, len(fields))


def _is_blank(field: Any) -> bool:
    try:
        field = as_name(field)
    except InputError:
        return False
    return bool(_BLANK_TEXT.fullmatch(field)) if isinstance(field, str) else not field
