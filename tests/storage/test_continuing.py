"""Save, load and continue gives all of the state that an unbroken run gives."""

import pickle
from itertools import cycle

import numpy as np
import pytest

from streamsketch import ProductSketch
from streamsketch.sketch.methods.adaptive import store
from tests.support.adaptive import Updates, assert_same_state, baskets, members_of
from tests.support.reading import archive_of, check_snapshot
from tests.support.timed import DAY, START

STEPS = 30


def steps(with_a_giant):
    """Heavy keys in any order, and later retractions."""
    random = np.random.default_rng(0)
    updates = baskets(random, 9000, 200, tail=1.5)
    updates = updates.part(random.permutation(len(updates.keys)))
    for number, part in enumerate(np.array_split(np.arange(len(updates.keys)), STEPS)):
        cells = updates.part(part)
        if number > 20 and number % 3 == 0:
            cells = cells._replace(values=-cells.values / 3)
        if with_a_giant and 8 < number < 16:
            cells = Updates(np.full(3000, -1), np.arange(3000) + 3000 * number, np.full(3000, 1e6))
        yield "ab"[number % 2], cells, START + DAY * (number // 5 + random.integers(3, size=1))


def reloaded(sketch, path):
    sketch.save(path)
    return ProductSketch.load(path)


def unpickled(sketch, _):
    return pickle.loads(pickle.dumps(sketch))


@pytest.mark.parametrize(
    ("settings", "with_a_giant"),
    [
        ({"memory": "3MB"}, False),
        ({"memory": "70kB"}, False),
        ({"memory": "70kB"}, True),
        ({"memory": "100kB", "window": "4d"}, False),
    ],
    ids=["exact", "sampled", "with a key left out", "in panes"],
)
def test_at_every_step(settings, with_a_giant, tmp_path, monkeypatch):
    # With several shards, a save can fall inside a sweep.
    monkeypatch.setattr(store, "SHARD_BYTES", ProductSketch(**settings).memory // 4)
    unbroken, broken = ProductSketch(**settings), ProductSketch(**settings)
    was_in_a_sweep = False
    for (side, cells, time), restored in zip(steps(with_a_giant), cycle([reloaded, unpickled])):
        for sketch in unbroken, broken:
            getattr(sketch, side).add(*cells, time=time.item() if "window" in settings else None)
        broken = restored(broken, tmp_path / "it.npz")
        assert_same_state(broken, unbroken)
        sweeps = [each for name, each in members_of(broken).items() if name.endswith("sweep")]
        was_in_a_sweep |= any(0 < sweep[1] < sweep[0] for sweep in sweeps)
    assert was_in_a_sweep == (not unbroken.exact) == (settings["memory"] != "3MB")
    assert len(members_of(unbroken).get("omitted_keys", ())) == with_a_giant


def test_the_comparison_sees_heavy_keys_that_count_twice():
    sketch = ProductSketch(memory="70kB")
    for side, cells, _ in steps(False):
        getattr(sketch, side).add(*cells)
    members = members_of(sketch)
    is_heavy = members["run.0.keys"] % 2**32 >= round(2 ** (32 - int(members["depth"][0]) / 8))
    values = members["run.0.values"]
    doubled = np.where(is_heavy.repeat(members["run.0.counts"]), 2 * values, values)
    with pytest.raises(AssertionError, match=r"run\.0\.values"):
        assert_same_state(check_snapshot(archive_of(members | {"run.0.values": doubled})), sketch)
