"""Messages of versions 0 and 1, as kafka-python writes them."""

import gzip
import random
import struct
import zlib

import pytest

from streamsketch.kafka.fetch import batches
from tests.support.record_batches import old_messages, read_all

MESSAGES = [(0, 77, b"k", b"v"), (1, 70, None, b""), (4, 99, b"", None)]


def signed(message):
    body = message[16:]
    return message[:8] + struct.pack(">iI", len(body) + 4, zlib.crc32(body)) + body


def wrapped(inner, flags=1, offset=0, time=0):
    packed = gzip.compress(inner)
    return signed(struct.pack(">q8xbbqii", offset, 1, flags, time, -1, len(packed)) + packed)


@pytest.mark.parametrize("magic", [0, 1])
@pytest.mark.parametrize("codec", range(4))
def test_every_codec_with_gaps_and_nulls(magic, codec):
    right = [(at, time if magic else -1, value, key, []) for at, time, key, value in MESSAGES]
    assert read_all(old_messages(magic, codec, MESSAGES)) == (right, 5, None)


def test_inner_offsets_count_back_from_the_outer_one_and_a_brokers_time_wins():
    found, position, _ = read_all(
        wrapped(old_messages(1, 0, MESSAGES), flags=0x09, offset=104, time=5)
    )
    assert ([each[:2] for each in found], position) == ([(100, 5), (101, 5), (104, 5)], 105)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (old_messages(1, 1, MESSAGES)[:-1] + b"\1", "CRC is wrong"),
        (wrapped(b""), "do not fit"),
        (wrapped(struct.pack(">qi", 0, -12) + bytes(30)), "do not fit"),
        (wrapped(old_messages(1, 1, MESSAGES)), "compressed twice"),
        (wrapped(old_messages(1, 0, MESSAGES * 2)), "more than 5 records"),
    ],
    ids=range(5),
)
def test_damage_is_named(monkeypatch, data, cause):
    monkeypatch.setattr(batches, "MAX_RECORDS", 5)
    found, position, fault = read_all(data)
    assert (found, position) == ([], 0)
    assert cause in fault


def test_a_changed_message_is_read_or_named_as_a_fault():
    dice, message = random.Random(0), old_messages(1, 0, MESSAGES[:1])
    for _ in range(2000):
        data = bytearray(message)
        data[dice.randrange(len(data))] = dice.choice([0, 1, 0x7F, 0x80, 0xFF])
        found, _, fault = read_all(wrapped(message + signed(bytes(data))))
        assert fault or len(found) == 2
