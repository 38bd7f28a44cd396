"""The compiled fingerprints against those of sketch/keys.py, which come from xxHash itself."""

import random
import uuid

import msgspec
import numpy as np
import pytest

from streamsketch.messages.bulk import compiled, usual_keys, vectors
from streamsketch.messages.fields import as_name
from streamsketch.sketch.keys import fingerprint

_EDGES = [sign * 2**bits + step for sign in (1, -1) for bits in range(65) for step in (-1, 0, 1)]
INTEGERS = [each for each in _EDGES if -(2**63) <= each < 2**64]
NEAR_NUMBERS = ["00", "01", "-0", "-", "-a", "1a", "1.0", " 1", "1\n", "/", ":", "9" * 19, "9" * 20]
NOT_ASCII = ["é", "e\u0301", "1١", "x" * 40 + "e\u0301"]


def run_kernel(data, count):
    words = np.zeros(count, np.uint64)
    null, left = np.zeros((2, count), bool)
    return compiled.fingerprint_keys(np.frombuffer(data, np.uint8), 0, words, null, left), left


def assert_agrees(keys):
    words, null = usual_keys.fingerprints_and_nulls(keys)
    assert null.tolist() == [key is None for key in keys]
    assert words.tolist() == [0 if key is None else fingerprint(key) for key in keys]


@pytest.mark.parametrize("letters", ["".join(map(chr, range(128))), "0123456789", "01-"])
def test_text_of_every_length(letters):
    dice = random.Random(0)
    sizes = [*range(300)] * 20 + [70_000]
    assert_agrees(["".join(dice.choices(letters, k=size)) for size in sizes])


def test_integers_their_spellings_and_nulls():
    assert_agrees([*INTEGERS, *map(str, _EDGES), None, *NEAR_NUMBERS, *NOT_ASCII])


@pytest.mark.parametrize("count", [0, 15, 16, 2**16 - 1, 2**16])
def test_lists_of_every_header(count):
    assert_agrees([*range(count)])


def test_usual_keys_are_not_left_to_python():
    keys = [0, 2**64 - 1, "0", "9" * 19, "007", "a", "user-1", str(uuid.UUID(int=1)), "x" * 128]
    fits, left = run_kernel(b"".join(map(msgspec.msgpack.encode, keys)), len(keys))
    assert fits
    assert not left.any()


@pytest.mark.parametrize("key", [2**64, -(2**63) - 1, "\ud800", True])
def test_a_bad_key_is_the_only_fault(key):
    words, _, fault = vectors.keys([(["a", key, 7], as_name, True)], 3)
    assert fault.tolist() == [False, True, False]
    assert words[[0, 2]].tolist() == [fingerprint("a"), 7]


def test_the_kernel_refuses_keys_that_are_cut_short():
    keys = ["a", "x" * 40, "x" * 300, 2**40, -(2**40), None]
    data = b"".join(map(msgspec.msgpack.encode, keys))
    sizes = range(len(data) + 1)
    assert [size for size in sizes if run_kernel(data[:size], len(keys))[0]] == [len(data)]
