"""Cutting a partition's fetched bytes into record batches, and leaving out what was aborted.

The layout is "Record Batch" in Kafka's documentation of its message format.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from crc32c import crc32c

from streamsketch.kafka.adapter import UnreadableError
from streamsketch.kafka.fetch.compression import unpacked
from streamsketch.kafka.fetch.legacy import as_version_2

MAX_RECORDS = 1 << 20
# base offset, length, leader epoch, magic, CRC, attributes, last offset delta, base timestamp,
# max timestamp, producer id, producer epoch and base sequence, count
_HEADER = struct.Struct(">qi4xbIhiqqq6xi")
_START = struct.Struct(">qi4xb")
_BEFORE_LENGTH_ENDS, _CHECKED_FROM = 12, 21
_CODEC, _LOG_APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
# A control record's key has 4 bytes (8, as a varint): a version, and the type 0 for an abort.
_ABORT_TYPE = b"\0\0"


class Body(NamedTuple):
    """A batch's records are `data[start:stop]`."""

    data: memoryview
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def view(self) -> memoryview:
        return self.data[self.start : self.stop]


class RecordBatch(NamedTuple):
    """One that holds nothing for a reader has no records, and only moves the position."""

    first_offset: int
    next_offset: int
    records: int = 0
    timestamp_ms: int = 0
    # Then `timestamp_ms` is that of every record.
    stamped_by_broker: bool = False
    codec: int = 0
    stored: Body = Body(memoryview(b""), 0, 0)

    def body(self) -> Body:
        if not self.codec:
            return self.stored
        data = unpacked(self.codec, self.stored.view())
        return Body(memoryview(data), 0, len(data))


def committed_batches(
    data: bytes | memoryview, aborted: Iterable[tuple[int, int]]
) -> Iterator[RecordBatch]:
    """`aborted` has each transaction's first offset and producer. A last batch may be cut off."""
    waiting, aborting = sorted(aborted, reverse=True), set[int]()
    view, at, due = memoryview(data), 0, 0
    while at + _START.size <= len(view):
        first, length, magic = _START.unpack_from(view, at)
        if (end := at + _BEFORE_LENGTH_ENDS + length) > len(view):
            return
        if magic not in (0, 1, 2) or end < at + (_HEADER.size if magic == 2 else _START.size):
            raise _damaged(first, "its length or its version is impossible")
        if magic == 2:
            whole = view[at:end]
            stored = Body(view, at + _HEADER.size, end)
        else:
            try:
                whole = as_version_2(view[at:end], MAX_RECORDS)
            except UnreadableError as fault:
                raise _damaged(first, str(fault)) from fault
            stored = Body(whole, _HEADER.size, len(whole))
        at = end
        first, _, _, crc, flags, last, base_time, top_time, producer, count = _HEADER.unpack_from(
            whole
        )
        if crc32c(whole[_CHECKED_FROM:]) != crc:
            raise _damaged(first, "its CRC is wrong")
        if not due <= first < 1 << 62 or not 0 <= count <= last + 1:
            raise _damaged(first, "its offsets are out of order")
        if count > MAX_RECORDS:
            raise _damaged(first, f"it has more than {MAX_RECORDS:,} records")
        due, stamped = first + last + 1, bool(flags & _LOG_APPEND_TIME)
        time = top_time if stamped else base_time
        batch = RecordBatch(first, due, count, time, stamped, flags & _CODEC, stored)
        while waiting and waiting[-1][0] < due:
            aborting.add(waiting.pop()[1])
        if flags & _CONTROL:
            if count and producer in aborting and _is_abort(batch):
                aborting.remove(producer)
            yield RecordBatch(first, due)
        elif not count or (flags & _TRANSACTIONAL and producer in aborting):
            yield RecordBatch(first, due)
        else:
            yield batch


def _is_abort(marker: RecordBatch) -> bool:
    body, at = marker.body().view(), 0
    try:
        for _ in range(5):  # length, attributes, timestamp, offset and the key's length
            while body[at] & 0x80:
                at += 1
            at += 1
    except IndexError:
        raise _damaged(marker.first_offset, "its control record is cut short") from None
    return body[at + 2 : at + 4] == _ABORT_TYPE


def _damaged(offset: int, cause: str) -> UnreadableError:
    return UnreadableError(f"at offset {offset}, {cause}")
