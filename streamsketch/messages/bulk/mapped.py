"""Chunks of events under all the mappings of their topic."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from streamsketch.messages.bulk import vectors
from streamsketch.messages.bulk.changes import BulkChanges, is_of_change
from streamsketch.messages.bulk.decoding import Chunk, Decoder
from streamsketch.messages.bulk.events import Events, Scope
from streamsketch.messages.bulk.extract import Extract
from streamsketch.messages.bulk.mapper import BulkMapper, Tally
from streamsketch.messages.bulk.tree import Tree
from streamsketch.messages.events import CHANGE_PARTS
from streamsketch.messages.framing import Format
from streamsketch.messages.signs import Signs
from streamsketch.sketch.arrays import Indices, changes

_SCALAR = str | int | float | bool | None


class BulkMapped:
    def __init__(self, mappers: list[BulkMapper], form: Format, seen: Signs) -> None:
        """`ValueError` if these mappings can only be applied one message at a time."""
        self._mappers, self._tree, self._changes = mappers, Tree(), None
        mappings = [each.mapping for each in mappers]
        kind = mappings[0].changes
        if kind == "upsert" or (kind and any(each.each for each in mappings)):
            raise ValueError("a message's effect depends on those before it")
        for mapper in mappers:
            own = [*mapper.paths, *mapper.mapping.event_id]
            mapper.plant(self._tree, [path for path in own if not (kind and is_of_change(path))])
        paths = [path for each in mappings for path in each.paths]
        id_paths = [path for each in mappings for path in each.event_id]
        if kind:
            self._changes = BulkChanges(self._tree, paths, id_paths, seen)
            self._tree = self._changes.tree
        # A Connect envelope is never taken for an event.
        self._tree.bar("schema" if self._tree.has("payload") else "payload")
        opens = not any(path.startswith(("payload", "schema")) for path in paths + id_paths)
        self._decoder = Decoder(self._tree.kind(Any), self._tree.kind(_SCALAR), form, opens)

    def salvaged(self, payload: bytes | None) -> Any:
        return self._decoder.salvaged(payload)

    def extract(self, chunk: Chunk) -> Extract:
        records, messages, odd = self._decoder.records(chunk)
        events = Events(chunk, odd, 2 * messages, Scope("", self._tree, records))
        extract, updates = Extract(odd, np.zeros(len(odd), bool)), messages[:0]
        if self._changes:
            events, is_update = self._changes.rows(events)
            if not self._changes.can_read(events):
                odd[:] = True
                return extract
            updates = messages[is_update]
        tallies = []
        for mapper in self._mappers:
            part, tally, passed = mapper.map(events)
            if self._changes:
                signed = np.where(part.places & 1, part.cells.values, -part.cells.values)
                part = part._replace(cells=replace(part.cells, values=signed))
            if mapper.ids is not None:
                own = _latest_rows(events) if self._changes else passed
                extract.ids.append((mapper.ids, own.places >> 1, mapper.hashes(own)))
            extract.parts.append(part)
            tallies.append(tally)
        _count(extract, tallies, events.places, updates)
        if self._changes:
            tombstones = np.zeros(len(odd), bool)
            if len(messages) < len(odd):  # a tombstone gives no record
                tombstones = vectors.flagged(chunk.payloads, None)
            odd &= ~tombstones
            extract.skipped["tombstone"] = tombstones.astype(np.intp)
        return extract


def _latest_rows(rows: Events) -> Events:
    """Of each change event: its `after`, or else its `before`."""
    last = changes(rows.places[::-1] >> 1)[::-1]
    return replace(rows, of_change=frozenset(CHANGE_PARTS)).kept(np.ascontiguousarray(last))


def _count(extract: Extract, tallies: list[Tally], places: Indices, updates: Indices) -> None:
    """As `skips_of` does. An update is one event, and is skipped only if both rows are."""
    used = np.zeros(2 * len(extract.odd), bool)
    used[places] = reduce(np.logical_or, (each.used for each in tallies))[places]
    extract.used = used[::2] | used[1::2]
    counts = {
        "filtered": reduce(np.minimum, (each.filtered for each in tallies)),
        "null_key": reduce(np.maximum, (each.null_key for each in tallies)),
    }
    for reason, count in counts.items():
        count[2 * updates] = 0
        count[2 * updates + 1] *= ~used[2 * updates]
        extract.skipped[reason] = count[::2] + count[1::2]
