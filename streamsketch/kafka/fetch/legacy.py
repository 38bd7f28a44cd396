"""Messages of version 0 or 1, which logs from before Kafka 0.11 may hold, as record batches.

The layout is "Old Message Format" in Kafka's documentation. kafka-python's reader has no bound on
what it unpacks.
"""

import struct
import zlib
from typing import NamedTuple

from kafka.record.default_records import DefaultRecordBatchBuilder
from xxhash import xxh32_intdigest

from streamsketch.kafka.adapter import UnreadableError
from streamsketch.kafka.fetch.compression import unpacked

# offset, length, CRC, magic, attributes
_HEADER = struct.Struct(">qiIbb")
_INT64, _INT32 = struct.Struct(">q"), struct.Struct(">i")
_BEFORE_LENGTH_ENDS, _CHECKED_FROM = 12, 16
_CODEC, _LOG_APPEND_TIME, _LZ4 = 0x07, 0x08, 3
_MISFIT = "the records do not fit the batch"


class _Message(NamedTuple):
    offset: int
    magic: int
    flags: int
    time: int
    key: bytes | None
    value: bytes | None


def as_version_2(data: memoryview, most_records: int) -> memoryview:
    """Of one message. A compressed one holds others."""
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1 << 31)
    try:
        outer, _ = _message(data, 0)
        messages = _inside(outer, most_records) if outer.flags & _CODEC else [outer]
        for each in messages:
            builder.append(each.offset - messages[0].offset, each.time, each.key, each.value, [])
        return memoryview(_INT64.pack(messages[0].offset) + builder.build()[_INT64.size :])
    except struct.error:
        raise UnreadableError(_MISFIT) from None


def _inside(outer: _Message, most_records: int) -> list[_Message]:
    packed, codec = outer.value or b"", outer.flags & _CODEC
    if (outer.magic, codec) == (0, _LZ4):
        packed = _with_right_lz4_checksum(packed)
    data, at, messages = memoryview(unpacked(codec, memoryview(packed))), 0, list[_Message]()
    while at < len(data) or not messages:
        if len(messages) == most_records:
            raise UnreadableError(f"it has more than {most_records:,} records")
        message, at = _message(data, at)
        if message.flags & _CODEC:
            raise UnreadableError("it is compressed twice")
        messages.append(message)
    # In version 1 the inner offsets are relative, and the outer one is that of the last message.
    base = max(0, outer.offset - messages[-1].offset) if outer.magic else 0
    stamped = outer.magic and outer.flags & _LOG_APPEND_TIME
    return [
        each._replace(offset=base + each.offset, time=outer.time if stamped else each.time)
        for each in messages
    ]


def _message(data: memoryview, start: int) -> tuple[_Message, int]:
    """With the position after it."""
    offset, length, crc, magic, flags = _HEADER.unpack_from(data, start)
    at, end = start + _HEADER.size, start + _BEFORE_LENGTH_ENDS + length
    if not at <= end <= len(data):
        raise UnreadableError(_MISFIT)
    if zlib.crc32(data[start + _CHECKED_FROM : end]) != crc:
        raise UnreadableError("its CRC is wrong")
    time, at = (_INT64.unpack_from(data, at)[0], at + _INT64.size) if magic else (-1, at)
    key, at = _sized(data, at)
    value, at = _sized(data, at)
    if at != end:
        raise UnreadableError(_MISFIT)
    return _Message(offset, magic, flags, time, key, value), end


def _sized(data: memoryview, at: int) -> tuple[bytes | None, int]:
    size, at = _INT32.unpack_from(data, at)[0], at + _INT32.size
    return (None, at) if size < 0 else (bytes(data[at : at + size]), at + size)


def _with_right_lz4_checksum(frame: bytes) -> bytes:
    """For version 0, Kafka took the checksum of the frame's header over the wrong bytes."""
    has_size = frame[4:5] and frame[4] & 0x08
    at = 14 if has_size else 6
    return frame[:at] + bytes([xxh32_intdigest(frame[4:at]) >> 8 & 0xFF]) + frame[at + 1 :]
