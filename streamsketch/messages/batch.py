"""Gathering many messages into a few checked updates, with the bad ones left out whole."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import msgspec

from streamsketch.errors import InputError
from streamsketch.messages.changes import BrokenChangeError
from streamsketch.messages.documents import MAX_MESSAGE_BYTES
from streamsketch.messages.event_ids import EventIds
from streamsketch.messages.pending import pending_for
from streamsketch.messages.record import Fetched
from streamsketch.messages.shapes import Shape
from streamsketch.messages.topics import Step, TopicReader
from streamsketch.sketch.pair import SketchPair

# Below this many messages, setting up arrays costs more than it saves.
_SHORTEST_RUN = 16


@dataclass
class Outcome:
    """Of one partition's messages, which are named by their positions in the fetch."""

    applied: int = 0
    cells: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    rejected: list[tuple[int, InputError]] = field(default_factory=list)
    # This message and those after it were not read.
    halt: tuple[int, InputError] | None = None


class Batch:
    """One fetch. A topic may feed both sides, and a message must then suit both."""

    def __init__(self, sketch: SketchPair, halts: bool = True) -> None:
        """Without `halts`, a change that cannot be applied is rejected like any bad message."""
        self._pending = pending_for(sketch)
        self.sides = self._pending.sides
        self._halts = halts
        self._ids: set[EventIds] = set()

    def read(self, reader: TopicReader, fetched: Fetched) -> Outcome:
        for ids in {feed.ids for feed in reader.feeds if feed.ids is not None} - self._ids:
            ids.drop_noted()  # of a batch that was not applied
            self._ids.add(ids)
        reader.sniff(fetched)
        outcome, position, payloads = Outcome(), 0, fetched.values
        if max(map(len, filter(None, payloads)), default=0) > MAX_MESSAGE_BYTES:
            payloads = [None if e and len(e) > MAX_MESSAGE_BYTES else e for e in payloads]
        while position < len(payloads) and not outcome.halt:
            for shape in reader.shapes:
                if records := shape.decode_run(payloads, position):
                    if not self._took_run(reader, shape, records, outcome, (fetched, position)):
                        # From the records, so that no message's fate depends on its neighbours.
                        for index, record in enumerate(records, position):
                            self._read_one(reader, fetched, index, outcome, record)
                    position += len(records)
                    break
            else:
                self._read_one(reader, fetched, position, outcome)
                position += 1
        return outcome

    @property
    def changes_anything(self) -> bool:
        """In the sketch, once it is sealed."""
        noted = any(ids.has_noted for ids in self._ids)
        return noted or any(side.updates or side.rows for side in self.sides.values())

    def seal(self) -> None:
        for side in self.sides.values():
            side.seal()

    def apply(self) -> None:
        self._pending.apply()
        for ids in self._ids:
            ids.keep_noted()

    def _took_run(
        self,
        reader: TopicReader,
        shape: Shape,
        records: list[Any],
        outcome: Outcome,
        place: tuple[Fetched, int],
    ) -> bool:
        side = reader.feeds[0].side
        if len(records) < _SHORTEST_RUN:
            return False
        try:
            times = shape.times(records, reader.clock, *place) if reader.clock else None
            update = shape.to_update(records, self.sides[side].max_value, times)
            outcome.cells += self._pending.take({side: update}, {})
        except InputError:
            return False
        outcome.applied += len(records)
        return True

    def _read_one(
        self,
        reader: TopicReader,
        fetched: Fetched,
        index: int,
        outcome: Outcome,
        record: Any = None,
    ) -> None:
        try:
            steps = reader.steps(fetched, index, record and msgspec.to_builtins(record))
        except InputError as error:
            # A fresh error, as the traceback would keep the whole document alive.
            steps = [Step(fault=InputError(str(error), error.reason))]
            if self._halts and isinstance(error, BrokenChangeError):
                outcome.halt = index, InputError(str(error), error.reason)
                return
        used, first_fault = False, None
        for step in steps:
            if fault := step.fault or self._take(step, outcome):
                first_fault = first_fault or (None if step.takes_back else fault)
            used |= step.used or step.fault is not None
        if first_fault:
            outcome.rejected.append((index, first_fault))
        else:
            outcome.applied += used

    def _take(self, step: Step, outcome: Outcome) -> InputError | None:
        additions = step.additions
        if step.rows:
            additions = {s: [c for row in e.values() for c in row] for s, e in step.rows.items()}
        try:
            outcome.cells += self._pending.take(additions, step.rows)
        except InputError as error:
            return InputError(str(error), error.reason)
        for ids, numbers in step.ids:
            ids.note(numbers)
        if step.skipped:
            outcome.skipped += step.skipped
        return None
