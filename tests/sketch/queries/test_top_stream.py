"""`per_column` a block at a time, and the list that a Python caller gets."""

import copy
import heapq
import pickle
from dataclasses import astuple

import msgspec
import numpy as np
import pytest

from streamsketch import Entry, ProductSketch, Top
from streamsketch.library import pair_of
from streamsketch.sketch.queries import TOP, listing, search
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.top_stream import as_lists

SETTINGS = {"exact": {"memory": "4MB"}, "sampled": {"memory": "40kB"}, "projected": {"size": 16}}


@pytest.fixture(scope="module")
def sketches():
    """The columns arrive in another order than that of their names."""
    made = {name: ProductSketch(**settings) for name, settings in SETTINGS.items()}
    random = np.random.default_rng(0)
    for side in "ab":
        keys = random.integers(4000, size=4000)
        names = [f"{side}{number}" for number in random.integers(24, size=len(keys))]
        values = random.uniform(1, 2, len(keys))
        for sketch in made.values():
            getattr(sketch, side).add(keys, names, values)
    assert made["exact"].exact
    assert not made["sampled"].exact
    return made


@pytest.mark.parametrize(
    ("kind", "asked"),
    [
        ("exact", {"k": 3}),
        ("exact", {"by": "lift"}),
        ("exact", {"k": 30, "by": "jaccard", "gram": "a", "min_keys": 6}),
        ("exact", {"k": 4, "by": "correlation", "a": ["a9", "a10", "a2"]}),
        ("exact", {"min_keys": 1000}),
        ("sampled", {"k": 3, "by": "cosine"}),
        ("sampled", {"k": 30, "by": "lift"}),
        ("sampled", {"k": 3, "by": "llr"}),
        ("sampled", {"k": 3, "by": "rate"}),
        ("projected", {"k": 3}),
    ],
    ids=str,
)
def test_an_answer_in_blocks_equals_one_made_at_once(
    sketches, kind, asked, small_blocks, monkeypatch
):
    whole = sketches[kind].top(per_column=True, **asked)
    monkeypatch.setattr(listing, "_PAIRS_AT_ONCE", 7)
    in_blocks = sketches[kind].top(per_column=True, **asked)
    assert bool(whole) == (asked.get("min_keys") != 1000)
    assert [(e.a, e.b) for e in in_blocks] == [(e.a, e.b) for e in whole]
    figures = [[astuple(each)[2:] for each in top] for top in (in_blocks, whole)]
    np.testing.assert_allclose(*figures, rtol=1e-9)
    assert vars(in_blocks) == vars(whole)


def test_a_block_is_searched_only_when_it_is_read(sketches, small_blocks, monkeypatch):
    searched = []
    by_column = search.Search.by_column

    def watched(self):
        for found in by_column(self):
            searched.extend(np.unique(found.left))
            yield found

    monkeypatch.setattr(search.Search, "by_column", watched)
    monkeypatch.setattr(listing, "_PAIRS_AT_ONCE", 7)
    stream = TOP.stream(View(pair_of(sketches["projected"]).cut()), 4, per_column=True)
    assert not searched
    blocks = stream.blocks()
    assert set(next(blocks)["a"]) == {"a0", "a1"}
    assert len(searched) == 2
    assert sum(len(block["a"]) for block in blocks) == 22 * 4
    assert "of these 96 pairs" in stream.notices[0]
    with pytest.raises(RuntimeError, match="only once"):
        stream.collect()


def test_a_top_holds_its_entries_where_c_code_reads_them(sketches):
    def ask():
        return sketches["exact"].top(2, per_column=True)

    entries = [Entry(*astuple(each)) for each in ask()]
    assert len(entries) == 48
    assert type(ask()) is Top
    assert list.copy(ask()) == entries
    assert msgspec.json.encode(ask()) == msgspec.json.encode(entries)
    assert heapq.heappop(sketches["exact"].top(1)) == sketches["exact"].top(1)[0]
    for twin in (copy.copy(ask()), pickle.loads(pickle.dumps(ask()))):
        assert twin == entries
        assert vars(twin) == vars(ask())


def test_shared_numbers_keep_their_type_and_sign():
    block = {"zero": np.zeros(2), "signed": np.array([0.0, -0.0]), "count": np.zeros(2, np.int64)}
    assert repr(as_lists(block, list(block))) == "[[0.0, 0.0], [0.0, -0.0], [0, 0]]"
