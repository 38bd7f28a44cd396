"""A packed batch that is read in place fares as it does with the general reader."""

import random

import msgpack
import numpy as np
import pytest

from streamsketch.messages import packed
from streamsketch.messages.documents import MAX_MESSAGE_BYTES, decode_document
from tests.support.reading import fold

CELLS = {
    "version": 1,
    "layout": "cells",
    "key_type": "int64",
    "columns": ["x", 7, "é"],
    "keys": np.arange(2, dtype="<i8").tobytes(),
    "codes": np.array([0, 2], "<u2").tobytes(),
    "values": np.ones(2, "<f8").tobytes(),
}
TIMED = CELLS | {"version": 2, "times": bytes(16)}
STRANGE = [None, True, 1, 1.0, "abcdefgh", b"cells", [1.0], [True], [b"x"], [[]], {}]
STRANGE += [msgpack.ExtType(1, bytes(16)), msgpack.Timestamp(1)]


def is_read_in_place(payload):
    """If so, it must be the same document, down to the types."""
    found = packed.document_in(memoryview(payload))
    if found is None:
        return False
    copied = {name: bytes(e) if type(e) is memoryview else e for name, e in found.items()}
    assert repr(sorted(copied.items())) == repr(sorted(decode_document(payload).items()))
    return True


@pytest.mark.parametrize("field", [*TIMED, "other"])
def test_a_field_of_another_type(field):
    taken = [each for each in STRANGE if is_read_in_place(msgpack.packb(TIMED | {field: each}))]
    assert len(taken) <= 1


def test_mutated_bytes():
    dice = random.Random(0)
    taken = 0
    for _ in range(20_000):
        data = bytearray(msgpack.packb(dice.choice([CELLS, TIMED])))
        for _ in range(dice.randint(1, 2)):
            at = dice.randrange(len(data) + 1)
            data[at : at + dice.randrange(3)] = dice.randbytes(dice.randrange(3))
        taken += is_read_in_place(bytes(data))
    assert taken > 1000


def test_limits_hold():
    claims_much = b"\x81\xa7columns\xdd\xff\xff\xff\xff" + bytes(2000)
    too_large = msgpack.packb(CELLS | {"keys": bytes(MAX_MESSAGE_BYTES)})
    not_finite = {"keys": bytes(8000), "codes": bytes(2000), "values": b"\xff" * 8000}
    _, rejected = fold([claims_much, too_large, msgpack.packb(CELLS | not_finite)], size=4)
    assert rejected == {0: "malformed", 1: "too_large", 2: "bad_value"}


@pytest.mark.parametrize("shift", range(8))
def test_arrays_are_aligned_and_do_not_hold_the_fetch(shift):
    fetch = bytes(shift) + msgpack.packb(TIMED)
    cells = packed.unpack(packed.document_in(memoryview(fetch)[shift:]), 9)
    for array in (cells.keys, cells.codes, cells.values, cells.times):
        assert array.flags.aligned
        assert not np.shares_memory(array, np.frombuffer(fetch, np.uint8))
