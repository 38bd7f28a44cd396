import numpy as np
import pytest

from streamsketch.sketch.overlap import KeySample, overlap


def sample(start, stop):
    keys = KeySample(capacity=4096)
    for part in np.array_split(np.arange(start, stop, dtype=np.uint64), 20) * 2:
        keys.add(part)
    return keys


def test_few_keys_are_counted_exactly():
    found = overlap(sample(0, 100), sample(70, 1000))
    assert (found.a, found.b, found.shared, found.exact) == (100, 930, 30, True)
    assert not found.almost_none


def test_many_keys_are_estimated():
    found = overlap(sample(0, 200_000), sample(100_000, 500_000))
    # About 1,000 shared keys are sampled: an error of 3%, so 15% is five standard errors.
    assert (found.a, found.b, found.shared) == pytest.approx((200_000, 400_000, 100_000), rel=0.15)
    assert not found.exact


def test_a_small_file_within_a_large_one_is_no_mismatch():
    assert not overlap(sample(0, 5000), sample(0, 300_000)).almost_none
    assert overlap(sample(0, 10), sample(0, 300_000)) is None


def test_files_that_barely_meet():
    assert overlap(sample(0, 100_000), sample(99_900, 200_000)).almost_none
