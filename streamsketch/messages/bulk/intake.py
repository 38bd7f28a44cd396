"""Taking a partition's messages in order: chunks in bulk, and their odd messages one by one."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from streamsketch.errors import InputError
from streamsketch.messages.bulk.extract import Extract
from streamsketch.messages.changes import BrokenChangeError
from streamsketch.messages.pending import Pending
from streamsketch.messages.record import Fetched
from streamsketch.messages.topics import Step, TopicReader
from streamsketch.sketch.arrays import Flags

# Below this many messages, setting up arrays costs more than it saves.
_SHORTEST_CHUNK = 16
# A fetch of a few messages larger than this may be short because it was full.
_LARGEST_SMALL_MESSAGE = 1 << 16
_MOST_DEFERRED_CELLS = 1 << 16
# Steps, by their messages' numbers in the chunk.
_Deferred = dict[int, list[Step]]


@dataclass
class Outcome:
    """Of one partition's messages, which are named by their positions in the fetch."""

    applied: int = 0
    cells: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    rejected: list[tuple[int, InputError]] = field(default_factory=list)
    # This message and those after it were not read.
    halt: tuple[int, InputError] | None = None
    read: int = 0
    # Those that could not be read in bulk. A packed batch is bulk by itself.
    one_at_a_time: int = 0


class Intake:
    def __init__(
        self, pending: Pending, reader: TopicReader, fetched: Fetched, halts: bool
    ) -> None:
        self.outcome = Outcome()
        self._pending, self._reader, self._fetched, self._halts = pending, reader, fetched, halts
        self._start = 0
        # When few messages come, one at a time is the quicker way, and no sign of trouble.
        self._is_trickle = (
            reader.bulk is not None
            and len(fetched.values) < _SHORTEST_CHUNK
            and fetched.longest <= _LARGEST_SMALL_MESSAGE
        )

    def read(self, start: int, stop: int) -> None:
        self._start = start
        count = stop - start
        extract = None
        if count >= _SHORTEST_CHUNK:
            extract = self._reader.extract(self._fetched, start, stop)
        if extract is None:
            self._one_by_one(list(range(count)), {})
        else:
            self._take_chunk(extract, count)
        self.outcome.read = self.outcome.halt[0] if self.outcome.halt else stop

    def _take_chunk(self, extract: Extract, count: int) -> None:
        done, deferred, cells = 0, _Deferred(), 0
        for number in np.flatnonzero(extract.odd).tolist():
            if extract.ids or cells > _MOST_DEFERRED_CELLS:  # its steps depend on the ids before it
                self._take_stretch(extract, done, number, deferred)
                done, deferred, cells = number, {}, 0
            steps = self._steps(number)
            parts = [parsed for step in steps or () for parsed in step.additions.values()]
            if steps is not None and not extract.ids and all(type(each) is list for each in parts):
                deferred[number] = steps
                cells += sum(len(each) for each in parts if isinstance(each, list))
                continue
            self._take_stretch(extract, done, number, deferred)
            if steps is None:
                return
            self._take_steps(number, steps)
            done, deferred, cells = number + 1, {}, 0
        self._take_stretch(extract, done, count, deferred)

    def _take_stretch(self, extract: Extract, start: int, stop: int, deferred: _Deferred) -> None:
        if stop - start - len(deferred) < _SHORTEST_CHUNK:
            self._one_by_one(list(range(start, stop)), deferred)
            return
        stretch = np.zeros(len(extract.odd), bool)
        stretch[start:stop] = True
        if self._took(extract, usual := stretch & ~extract.odd, deferred):
            return
        # An id is repeated, or a column has no room. Then only the order can tell which message.
        for side, places, cells in extract.parts:
            usual[places[~self._pending.always_fit(side, cells.names)[cells.codes]] >> 1] = False
        if not extract.ids and self._took(extract, usual, {}):
            stretch &= ~usual
        self._one_by_one(np.flatnonzero(stretch).tolist(), deferred)

    def _took(self, extract: Extract, messages: Flags, deferred: _Deferred) -> bool:
        """All of them, or none."""
        outcome, noted = self.outcome, extract.ids_of(messages)
        loose = (
            (side, number, cells)
            for number, steps in deferred.items()
            for step in steps
            for side, cells in step.additions.items()
            if isinstance(cells, list)
        )
        if not all(ids.are_new(hashes) for ids, hashes in noted):
            return False
        try:
            outcome.cells += self._pending.take(extract.additions(messages, loose), {})
        except InputError:
            return False
        for ids, hashes in noted:
            ids.note(hashes)
        outcome.applied += int(np.count_nonzero(extract.used & messages))
        outcome.skipped += Counter({why: int(n @ messages) for why, n in extract.skipped.items()})
        for number, steps in deferred.items():
            for step in steps:
                step.additions.clear()
            self._take_steps(number, steps)
        return True

    def _one_by_one(self, numbers: list[int], known: _Deferred) -> None:
        for number in numbers:
            if (steps := known[number] if number in known else self._steps(number)) is None:
                return
            self._take_steps(number, steps)

    def _steps(self, number: int) -> list[Step] | None:
        """None for a message that halts."""
        try:
            return self._reader.steps(self._fetched, self._start + number)
        except InputError as error:
            # A fresh error, as the traceback would keep the whole document alive.
            fault = InputError(str(error), error.reason)
            if not self._halts or not isinstance(error, BrokenChangeError):
                return [Step(fault=fault)]
        self.outcome.halt = self._start + number, fault
        return None

    def _take_steps(self, number: int, steps: list[Step]) -> None:
        if not self._is_trickle and not any(step.is_packed for step in steps):
            self.outcome.one_at_a_time += 1
        used, first_fault = False, None
        for step in steps:
            if fault := step.fault or self._take(step):
                first_fault = first_fault or (None if step.takes_back else fault)
            used |= step.used or step.fault is not None
        if first_fault:
            self.outcome.rejected.append((self._start + number, first_fault))
        else:
            self.outcome.applied += used

    def _take(self, step: Step) -> InputError | None:
        additions = step.additions
        if step.rows:
            additions = {s: [c for row in e.values() for c in row] for s, e in step.rows.items()}
        try:
            self.outcome.cells += self._pending.take(additions, step.rows)
        except InputError as error:
            return InputError(str(error), error.reason)
        for ids, numbers in step.ids:
            ids.note(numbers)
        if step.skipped:
            self.outcome.skipped += step.skipped
        return None
