"""One partition's batches that were fetched and are not handed out yet."""

from collections import deque
from collections.abc import Iterable

from streamsketch.kafka.adapter import UnreadableError
from streamsketch.kafka.fetch.batches import Body, RecordBatch, committed_batches
from streamsketch.kafka.fetch.records import Records

_LARGE_MESSAGE_BYTES = 1 << 16


class Backlog:
    """A batch that cannot be read is an error only once all before it have been handed out."""

    def __init__(self, position: int) -> None:
        # Past all that was handed out, and past all that was fetched.
        self.position = self.next_fetch = position
        # Going by the latest batch that had any.
        self.has_large_messages = False
        self._batches = deque[RecordBatch]()
        self._fault: UnreadableError | None = None

    def __bool__(self) -> bool:
        return bool(self._batches or self._fault)

    def extend(self, data: bytes | memoryview, aborted: Iterable[tuple[int, int]]) -> bool:
        """Whether it held anything new."""
        before = self.next_fetch
        try:
            for batch in committed_batches(data, aborted):
                if batch.next_offset > self.next_fetch:
                    self._batches.append(batch)
                    self.next_fetch = batch.next_offset
                if batch.records:
                    message_bytes = batch.stored.size // batch.records
                    self.has_large_messages = message_bytes > _LARGE_MESSAGE_BYTES
        except UnreadableError as fault:
            self._fault = fault
        return self.next_fetch > before or self._fault is not None

    def take(self, room: int) -> tuple[Records | None, int]:
        """Batches until their unpacked bytes pass `room`, and those bytes."""
        if self._fault and not self._batches:
            raise self._fault
        taken, bodies, size = list[RecordBatch](), list[Body](), 0
        while self._batches and size < room:
            try:
                bodies.append(self._batches[0].body())
            except UnreadableError as fault:
                self._stop_at(
                    UnreadableError(f"at offset {self._batches[0].first_offset}, {fault}")
                )
            else:
                taken.append(self._batches.popleft())
                size += bodies[-1].size
        try:
            return self._handed_out(taken, bodies), size
        except UnreadableError:
            for good, batch in enumerate(taken):
                try:
                    _records([batch], [bodies[good]], 0)
                except UnreadableError as fault:
                    self._stop_at(fault)
                    return self._handed_out(taken[:good], bodies[:good]), size
            raise

    def _stop_at(self, fault: UnreadableError) -> None:
        self._batches.clear()
        self._fault = fault

    def _handed_out(self, batches: list[RecordBatch], bodies: list[Body]) -> Records | None:
        records = _records(batches, bodies, self.position)
        self.position = batches[-1].next_offset if batches else self.position
        return records if records and records.values else None


def _records(batches: list[RecordBatch], bodies: list[Body], position: int) -> Records | None:
    if filled := [number for number, batch in enumerate(batches) if batch.records]:
        return Records([batches[n] for n in filled], [bodies[n] for n in filled], position)
    return None
