"""Adaptive snapshots that are damaged under a right checksum, and all that may be done with one.

python -m tests.support.damage [ROUNDS]

With NUMBA_BOUNDSCHECK=1 and an empty NUMBA_CACHE_DIR, the kernels check every index themselves.
"""

import sys
import warnings
from functools import cache

import numpy as np

from streamsketch import ProductSketch
from tests.support.adaptive import baskets, members_of
from tests.support.reading import archive_of, check_snapshot
from tests.support.timed import DAY, START

_TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", ">u4", ">f8"]
_EXTREMES = [0, 1, 2, 127, 255, 65_535, 2**31, 2**32 - 1, 2**63, 2**64 - 1]


@cache
def sound_snapshots():
    found = []
    for settings in (
        {"memory": "60kB"},
        {"memory": "6kB"},
        {"memory": "9kB", "window": "2d", "pane": "1d"},
    ):
        sketch, random = ProductSketch(**settings), np.random.default_rng(0)
        for day, keys in enumerate([200, 200, 60, 1]):
            time = START + DAY * (day % 2) if "window" in settings else None
            for side in sketch.a, sketch.b:
                side.add(*baskets(random, keys, 8, tail=1), time=time)
        found.append(members_of(sketch))
    return found


def changed(array, random):
    array = array.copy()
    way = random.integers(7)
    if way == 0:
        return array.astype(random.choice(_TYPES))
    if way == 1:
        return array[..., : random.integers(array.shape[-1] + 1)]
    if way == 2:
        return np.concatenate([array, array], axis=-1)
    if way == 3:
        return np.asfortranarray(array[..., ::-1])
    if array.size and array.dtype.kind == "f":
        array.flat[random.integers(array.size)] = random.choice([0, -1, 1e-40, 1e30, -1e30, 3e38])
    elif array.size:
        array.flat[random.integers(array.size)] = int(random.choice(np.array(_EXTREMES, "u8"))) % (
            1 << 8 * array.itemsize
        )
    return array


def check_damaged(seed):
    """Whether it opened. Then it must go on working, and keep to its memory."""
    random = np.random.default_rng(seed)
    members = dict(sound_snapshots()[seed % 3])
    for name in random.choice(sorted(members.keys() - {"header"}), random.integers(1, 3)):
        members[name] = changed(members[name], random)
    sketch = check_snapshot(archive_of(members))
    if sketch is None:
        return False
    time = START + DAY if "pane.19001.depth" in members else None
    sketch.a.add(*baskets(random, 300, 12, tail=1), time=time)
    assert np.isfinite(sketch.merge(sketch.copy()).product().stderr).all()
    assert sketch.nbytes <= sketch.memory
    return True


def opened_of(rounds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # absurd numbers may overflow
        return sum(map(check_damaged, range(rounds)))


if __name__ == "__main__":
    rounds = int(sys.argv[1]) if sys.argv[1:] else 10_000
    print(f"{opened_of(rounds):,} of {rounds:,} damaged snapshots opened, and all of those worked")
