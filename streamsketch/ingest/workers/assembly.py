"""Putting partials together from their parts, which several workers interleave in one log.

Parts wait in memory alone, so the stored cursor stays at the first part of the oldest unfinished
partial. What was finished beyond that is read again after a restart, and `applied_before` tells it.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from streamsketch.ingest.continuity import anchor_of
from streamsketch.messages.record import Record
from streamsketch.storage.progress import Anchor, Cursor

_Part = TypeVar("_Part")


@dataclass
class _Unfinished(Generic[_Part]):
    first_offset: int
    anchor_before: Anchor | None
    parts: list[_Part] = field(default_factory=list)


class Assembly(Generic[_Part]):
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.position = cursor.position
        self._anchor = cursor.anchor
        self._unfinished: dict[Hashable, _Unfinished[_Part]] = {}

    def hold(self, partial: Hashable, record: Record, part: _Part) -> list[_Part]:
        """All parts of that partial so far."""
        held = self._unfinished.setdefault(partial, _Unfinished(record.offset, self._anchor))
        held.parts.append(part)
        self.pass_over(record)
        return held.parts

    def pass_over(self, record: Record) -> None:
        self.position, self._anchor = record.offset + 1, anchor_of(record)

    def was_applied(self, record: Record) -> bool:
        return record.offset < self.cursor.applied_before

    def finish(self, partial: Hashable) -> None:
        del self._unfinished[partial]

    def move_cursor(self, position: int = 0) -> None:
        """Call under the ledger's lock, with all but the unfinished partials applied."""
        cursor, self.position = self.cursor, max(self.position, position)
        cursor.applied_before = max(cursor.applied_before, self.position)
        if oldest := next(iter(self._unfinished.values()), None):
            cursor.position, cursor.anchor = oldest.first_offset, oldest.anchor_before
        else:
            cursor.position, cursor.anchor = self.position, self._anchor
