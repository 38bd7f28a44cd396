"""The compiled loops over fetched bytes, against the plain ones."""

import itertools
import random

import numpy as np
import pytest

from streamsketch import InputError
from streamsketch.kafka.fetch.backlog import Backlog
from streamsketch.kafka.fetch.layout import layout_of
from streamsketch.messages.record import Stretch
from tests.support.kernels import choose_path
from tests.support.record_batches import RECORDS, SEEDS, batch, mutated, read_all, signed

_HEADER_BYTES = 61


def on_both_paths(monkeypatch, work, *arguments):
    results = []
    for compiled in (False, True):
        choose_path(monkeypatch, compiled)
        try:
            results.append(work(*arguments))
        except InputError as fault:  # of a header
            results.append(str(fault))
    return results


def test_mutated_batches_fare_alike(monkeypatch):
    dice = random.Random(1)
    sound = 0
    for _ in range(4000):
        data = batch(0, RECORDS[:2]) + signed(mutated(dice, SEEDS[0])) + batch(900, RECORDS[:2])
        plain, compiled = on_both_paths(monkeypatch, read_all, data)
        assert plain == compiled
        sound += plain[2] is None
    assert 100 < sound < 3900


def varint(word, size):
    """Padded to `size` bytes."""
    return bytes(word >> 7 * step & 127 | 128 * (step < size - 1) for step in range(size))


def listed_layout(body):
    layout = layout_of(memoryview(body), *np.array([[0], [len(body)], [1]], np.intp))
    return layout and np.array(layout).tolist()


def test_extreme_numbers_fare_alike(monkeypatch):
    words = [0, 1, 2, 3, 4, 2**32, 2**63, 2**64 - 2, 2**64 - 1, 2**69 + 2]
    sound = 0
    for field, word, size in itertools.product(range(5), words, range(1, 13)):
        numbers = [b"\0"] * 5
        numbers[field] = varint(word, size)
        fields = b"\0" + b"".join(numbers[1:]) + bytes(4)
        body = varint(2 * len(fields) + word * (field == 0), 1 if field else size) + fields
        plain, compiled = on_both_paths(monkeypatch, listed_layout, body)
        assert plain == compiled
        sound += plain is not None
    assert 100 < sound < 500


def test_an_offset_that_overflows_is_a_fault(monkeypatch):
    fields = b"\0\0" + varint(2**64 - 2, 10) + b"\1\1\0"
    data = signed(batch(7, RECORDS[:1])[:_HEADER_BYTES] + varint(2 * len(fields), 1) + fields)
    expected = [], 0, "at offset 7, the records do not fit the batch"
    assert on_both_paths(monkeypatch, read_all, data) == [expected] * 2


@pytest.mark.parametrize(("start", "stop"), [(0, 7), (1, 3), (6, 7)])
def test_lines_and_views_hold_the_values(monkeypatch, start, stop):
    choose_path(monkeypatch, True)
    backlog = Backlog(0)
    backlog.extend(batch(0, RECORDS) + batch(400, RECORDS), ())
    fetched = Stretch(backlog.take(1 << 20)[0], 1)
    values = [value for *_, value, _ in RECORDS * 2][1:]
    assert list(fetched.values) == values
    wanted = [each or b"" for each in values[start:stop]]
    assert [fetched.view(index) for index in range(start, stop)] == wanted
    text, ends = fetched.lines(start, stop)
    assert text.tobytes() == b"".join(each + b"\n" for each in wanted)
    assert ends.tolist() == np.flatnonzero(text == ord("\n")).tolist()
