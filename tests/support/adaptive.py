"""Generated baskets, their exact sums, and an adaptive sketch's cells as its snapshot has them."""

import io
import json
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse

from streamsketch.library import pair_of
from streamsketch.storage import snapshot
from tests.support import reference


class Updates(NamedTuple):
    keys: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def part(self, which):
        return Updates(*(each[which] for each in self))

    def matrix(self, height, width):
        return scipy.sparse.csr_array((self.values, (self.keys, self.columns)), (height, width))


def baskets(random, keys, width, mean=5, tail=0):
    """Zipf columns and whole values. With a `tail`, a few keys send more, and larger, values."""
    weights = np.exp(random.normal(0, tail, keys))
    rows = np.arange(keys).repeat(random.poisson(mean * np.sqrt(weights)))
    popularity = 1 / np.arange(1, width + 1)
    columns = random.choice(width, len(rows), p=popularity / popularity.sum())
    values = np.ceil(weights[rows] * np.exp(random.normal(0, tail / 2, len(rows))))
    return Updates(rows, columns, values)


def feed(sketch, a, b, batches=20):
    for parts in zip(
        *(np.array_split(np.arange(len(e.keys)), batches) for e in (a, b)), strict=True
    ):
        sketch.a.add(*a.part(parts[0]))
        sketch.b.add(*b.part(parts[1]))
    return sketch


def sums_of(sides):
    """By key, side and column name."""
    sums = Counter()
    for side, (keys, columns, values) in sides:
        for key, column, value in zip(
            *map(np.ndarray.tolist, (keys, columns, values)), strict=True
        ):
            sums[key, side, str(column)] += value
    return sums


def members_of(sketch):
    file = io.BytesIO()
    snapshot.write(file, pair_of(sketch).cut())
    file.seek(0)
    return dict(np.load(file))


def assert_same_state(found, expected):
    """Bit for bit: every cell and threshold, the weights, the losses, the sweep and the columns."""
    found, expected = members_of(found), members_of(expected)
    headers = [json.loads(each.pop("header").tobytes()) for each in (found, expected)]
    for field in ("spec", "columns", "window"):
        assert headers[0][field] == headers[1][field]
    assert found.keys() == expected.keys()
    for name in expected.keys() - {"checksum"}:
        np.testing.assert_array_equal(found[name], expected[name], name, strict=True)


def assert_whole_under_the_rate(sketch, sums):
    """Every key with u < θ is held, whole and exactly. Returns how many cells that was."""
    members, held = members_of(sketch), Counter()
    names = json.loads(members["header"].tobytes())["columns"]
    limit = round(2 ** (32 - int(members["depth"][0]) / 8))
    for group in (name.removesuffix("keys") for name in members if name.endswith(".keys")):
        keys = members[f"{group}keys"].repeat(members.get(f"{group}counts", 1)).tolist()
        cells = zip(keys, *(members[group + e].tolist() for e in ("codes", "values")), strict=True)
        for key, code, value in cells:
            if key % 2**32 < limit:
                side = "ab"[code % 2]
                held[key % 2**32 << 32 | key >> 32, side, names[side][code // 2]] += value
    hashes = {key: reference.word(sketch.seed, 0, key) for key in {key for key, _, _ in sums}}
    expected = {
        (hashes[key], *place): value
        for (key, *place), value in sums.items()
        if value and hashes[key] >> 32 < limit
    }
    found = {place: value for place, value in held.items() if value}
    assert found == expected or found == pytest.approx(expected, rel=0, abs=1e-9)
    return len(expected)
