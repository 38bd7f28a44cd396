"""Gathering many messages into a few checked updates, with the bad ones left out whole."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamsketch.errors import InputError
from streamsketch.messages.changes import BrokenChangeError
from streamsketch.messages.documents import MAX_MESSAGE_BYTES
from streamsketch.messages.event_ids import EventIds
from streamsketch.messages.native import Cell, Parsed
from streamsketch.messages.record import Fetched
from streamsketch.messages.shapes import Shape
from streamsketch.messages.topics import Step, TopicReader
from streamsketch.sketch.arrays import Indices, SideName
from streamsketch.sketch.columns import encode_columns
from streamsketch.sketch.side import SideWriter
from streamsketch.sketch.updates import Cells, Update

# Below this many messages, setting up arrays costs more than it saves.
_SHORTEST_RUN = 16
_MAX_LOOSE_CELLS = 1 << 16


class _Admitted(NamedTuple):
    parsed: Parsed
    new_names: list[str]
    found: Indices | None = None


class _SideBatch:
    """Updates that wait to be applied to one side, and the new columns that they were promised."""

    def __init__(self, side: SideWriter) -> None:
        self.max_value = side.max_value
        self.updates: list[tuple[Update, Indices | None]] = []
        self._side = side
        self._promised: dict[str, None] = {}
        self._cells: list[Cell] = []
        self.rows: dict[int, list[Cell]] = {}

    def admit(self, parsed: Parsed) -> _Admitted:
        index = self._side.index
        if isinstance(parsed, list):
            return _Admitted(parsed, index.admit([cell[1] for cell in parsed], self._promised))
        found = index.find(parsed.names)
        return _Admitted(parsed, index.admit(parsed.names, self._promised, found), found)

    def accept(self, admitted: _Admitted, rows: dict[int, list[Cell]] | None = None) -> int:
        """Count its cells. With `rows`, they are those rows' cells, which replace all others."""
        parsed, new_names, found = admitted
        if new_names:
            self._promised.update(dict.fromkeys(new_names))
        if not isinstance(parsed, list):
            self.updates.append((parsed, found))
            return parsed.values.size
        if rows:
            self.rows |= rows
        else:
            self._cells += parsed
        if len(self._cells) > _MAX_LOOSE_CELLS:
            self._pack()
        return len(parsed)

    def seal(self) -> None:
        """The last work that needs no lock."""
        self._cells += (cell for row in self.rows.values() for cell in row)
        self._pack()

    def apply(self) -> None:
        self._side.adopt(self._side.reserve(list(self._promised)))
        if self.rows:
            self._side.sink.clear_rows(self._side.index.side, np.fromiter(self.rows, np.uint64))
        for update, found in self.updates:
            self._side.apply(update, found)

    def _pack(self) -> None:
        if self._cells:
            keys, names, values = zip(*self._cells, strict=True)
            cells = np.array(keys, np.uint64), *encode_columns(names), np.array(values, float)
            self.updates.append((Cells(*cells), None))
            self._cells = []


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

    def __init__(self, sides: Mapping[SideName, SideWriter], halts: bool = True) -> None:
        """Without `halts`, a change that cannot be applied is rejected like any bad message."""
        self.sides = {name: _SideBatch(side) for name, side in sides.items()}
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
                    if not self._took_run(reader, shape, records, outcome):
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
        for side in self.sides.values():
            side.apply()
        for ids in self._ids:
            ids.keep_noted()

    def _took_run(
        self, reader: TopicReader, shape: Shape, records: list[Any], outcome: Outcome
    ) -> bool:
        side = self.sides[reader.feeds[0].side]
        if len(records) < _SHORTEST_RUN:
            return False
        try:
            admitted = side.admit(shape.to_update(records, side.max_value))
        except InputError:
            return False
        outcome.cells += side.accept(admitted)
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
            admitted = [(name, self.sides[name].admit(each)) for name, each in additions.items()]
        except InputError as error:
            return InputError(str(error), error.reason)
        for name, each in admitted:
            outcome.cells += self.sides[name].accept(each, step.rows.get(name))
        for ids, numbers in step.ids:
            ids.note(numbers)
        if step.skipped:
            outcome.skipped += step.skipped
        return None
