"""Record batches from kafka-python's builders, and reading them as the service does."""

import struct

from crc32c import crc32c
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.legacy_records import LegacyRecordBatchBuilder

from streamsketch import InputError
from streamsketch.kafka.adapter import UnreadableError
from streamsketch.kafka.fetch.backlog import Backlog


def batch(first, records, codec=0, producer=-1, flags=0):
    """Each record is (offset delta, timestamp, key, value, headers)."""
    builder = DefaultRecordBatchBuilder(
        2, codec, producer >= 0, producer, min(producer, 0), min(producer, 0), 1 << 30
    )
    for record in records:
        builder.append(*record)
    data = builder.build()
    data[22] |= flags
    return signed(struct.pack(">q", first) + data[8:])


def old_messages(magic, codec, messages):
    """Of version 0 or 1. Each is (offset, timestamp, key, value)."""
    builder = LegacyRecordBatchBuilder(magic, codec, 1 << 26)
    for message in messages:
        builder.append(*message)
    return bytes(builder.build())


def signed(data):
    """With the length and the CRC made right."""
    return b"%b%b%b%b%b" % (
        data[:8],
        struct.pack(">i", len(data) - 12),
        data[12:17],
        struct.pack(">I", crc32c(data[21:])),
        data[21:],
    )


def as_tuples(records):
    return [(*records.record(n), list(records.headers(n))) for n in range(len(records.values))]


def read_all(data, position=0, aborted=(), room=1 << 20):
    """(offset, timestamp, value, key, headers) of each record, the position, and any fault."""
    backlog, found = Backlog(position), []
    backlog.extend(data, aborted)
    try:
        while backlog:
            records, _ = backlog.take(room)
            found += as_tuples(records) if records else []
    except UnreadableError as fault:
        return found, backlog.position, str(fault)
    return found, backlog.position, None


def mutated(dice, seed):
    data = bytearray(seed)
    for _ in range(dice.randint(1, 3)):
        at = dice.randrange(len(data))
        data[at : at + dice.randrange(3)] = dice.choice([b"\xff" * 11, dice.randbytes(1), b"\1"])
    return bytes(data)


def check_batch(data):
    """Any bytes under a right CRC give records in order, or a clean error."""
    try:
        found, position, _ = read_all(signed(data) if len(data) > 21 else data)
    except InputError:  # of a header
        return
    offsets = [offset for offset, *_ in found]
    assert offsets == sorted({*offsets})
    assert all(0 <= offset < position for offset in offsets)


RECORDS = [
    (0, 1_700_000_000_000, b"k", b"first", []),
    (1, 1_600_000_000_000, None, None, [("h", b"1"), ("é", None)]),
    (5, 1_700_000_000_001, b"", b"", []),
    (300, 2**45, b"k" * 200, b"v" * 70_000, [("h", b"x" * 300)]),
]
SEEDS = [batch(7, RECORDS[:3], codec) for codec in range(5)]
