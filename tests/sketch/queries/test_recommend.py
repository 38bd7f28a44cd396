"""`recommend`, for carts and for keys, beside sums of dense matrices."""

import numpy as np
import pytest

from streamsketch import InputError, ProductSketch
from streamsketch.errors import UsageError
from tests.support.adaptive import baskets, feed
from tests.support.measures import MEASURES, OF_KEYS, exact_measure

RANDOM = np.random.default_rng(0)
A = RANDOM.integers(-1, 9, (80, 25)) * (RANDOM.random((80, 25)) < 0.1) * 1.0
B = RANDOM.integers(-1, 9, (80, 18)) * (RANDOM.random((80, 18)) < 0.1) * 1.0
USED = A.any(axis=1) | B.any(axis=1)
HOLDING_ROWS = [{"memory": "1MB"}, {"method": "sample"}]


def exact_votes(left, right, used, by, cart):
    values = exact_measure(left, right, used, "value", "present" if by in OF_KEYS else "sum")
    scores = exact_measure(left, right, used, by)
    return np.where((values != 0) & (scores > 1e-12), scores, 0)[cart]


def names(found):
    return [entry.b for entry in found]


@pytest.fixture(scope="module", params=HOLDING_ROWS, ids=str)
def sketch(request):
    """Every cell is written, and most come back to zero."""
    sketch = ProductSketch(**request.param)
    for side, matrix in (sketch.a, A), (sketch.b, B):
        side.add_rows(np.arange(80), matrix + 2)
        side.add_rows(np.arange(80), np.full(matrix.shape, -2))
    return sketch


@pytest.mark.parametrize(
    ("by", "gram"), [*((by, None) for by in MEASURES), ("affinity", "a"), ("cosine", "b")]
)
def test_it_equals_the_dense_sums(sketch, by, gram, request):
    left, right = {None: (A, B), "a": (A, A), "b": (B, B)}[gram]
    cart = [3, 11, 7]
    votes = exact_votes(left, right, USED, by, cart)
    totals = np.linalg.norm(votes, axis=0)
    if gram:
        totals[cart] = 0
    cosines = exact_measure(left, right, USED, "cosine")
    assert 4 < np.count_nonzero(totals) < len(totals)
    for k in 4, 100:
        found = sketch.recommend(k, cart, gram=gram, by=by)
        assert (found.by, found.exact, found.notices) == (by, True, ())
        assert len(set(names(found))) == len(found)
        best = np.sort(totals[totals > 0])[::-1][:k]
        np.testing.assert_allclose([entry.score for entry in found], best)
        for entry in found:
            a, b = int(entry.a), int(entry.b)
            assert votes[cart.index(a), b] == pytest.approx(votes[:, b].max())
            figures = entry.value, entry.cosine, entry.score, entry.stderr, entry.score_stderr
            expected = left[:, a] @ right[:, b], cosines[a, b], totals[b], 0, 0
            assert figures == pytest.approx(expected)
        request.getfixturevalue("small_blocks")


def test_a_small_basket_counts_for_more_and_equal_scores_go_by_name():
    sketch = ProductSketch(memory="1MB")
    sketch.a.add([1, 1, 1, 1, 2, 2], ["tea", "c", "b", "a", "tea", "milk"], np.ones(6))
    found = sketch.recommend(3, "tea", gram="a")
    assert (found.by, names(found)) == ("affinity", ["milk", "a", "b"])
    assert [entry.score for entry in found] == pytest.approx([1 / 2, 8**-0.5, 8**-0.5])


def test_unknown_items_are_ignored_with_a_notice_and_repeats_count_once(sketch):
    found = sketch.recommend(a=[7, "new", "3", 3, 7])
    assert list(found) == list(sketch.recommend(a=[3, 7]))
    assert found.notices == ("items of the cart that are not columns of A were ignored: 'new'",)
    nothing = sketch.recommend(a=range(100, 108))
    assert not nothing
    assert nothing.notices[0].endswith("'104' and 3 more")


@pytest.mark.parametrize("gram", [None, "a", "b"])
def test_a_keys_cart_is_its_row(sketch, gram):
    for key, row in enumerate((B if gram == "b" else A)[:12]):
        found = sketch.recommend(key=key, gram=gram)
        if row.any():
            assert list(found) == list(sketch.recommend(a=np.flatnonzero(row), gram=gram))
        else:
            assert not found
            assert found.notices[0].startswith(f"key '{key}' has no cell of")


@pytest.mark.parametrize("kind", HOLDING_ROWS, ids=str)
def test_a_key_may_have_several_fields_and_what_it_took_back_is_not_in_its_cart(kind):
    sketch = ProductSketch(**kind)
    sketch.a.add([("x", 5)] * 4, ["tea", "jam", "jam", "jam"], [1, 0.1, 0.2, -0.3])
    sketch.a.add(["other"] * 2, ["tea", "jam"], [1, 1])
    assert names(sketch.recommend(key=["x", "5"], gram="a")) == ["jam"]
    assert "key 'x' has no cell of A" in sketch.recommend(key="x", gram="a").notices[0]


@pytest.mark.parametrize("kind", HOLDING_ROWS, ids=str)
def test_a_span_limits_the_pairs_and_the_keys_cart(kind):
    sketch = ProductSketch(window="3d", pane="1d", **kind)
    sketch.a.add([1, 1, 2, 2, 9], ["tea", "jam"] * 2 + ["egg"], np.ones(5), time="2024-05-01")
    sketch.a.add([3, 3, 4, 4, 9], ["milk", "tea", "egg", "ham", "tea"], [1] * 5, time="2024-05-03")
    assert set(names(sketch.recommend(key=9, gram="a"))) == {"jam", "ham", "milk"}
    assert names(sketch.recommend(key=9, gram="a", last="1d")) == ["milk"]
    assert "no cell of A in this span" in sketch.recommend(key=1, gram="a", last="1d").notices[0]
    faded = sketch.recommend(1, "tea", gram="a", half_life="12h")
    assert (faded.by, names(faded), faded.notices) == ("cosine", ["milk"], ())
    (notice,) = sketch.recommend(1, "tea", gram="a", half_life="12h", by="llr").notices
    assert "half_life does not change it" in notice


@pytest.fixture(scope="module")
def shop():
    cells = baskets(np.random.default_rng(0), 6000, 150, mean=5, tail=0.7)
    return cells, cells.matrix(6000, 150).toarray()


@pytest.mark.parametrize(
    "kind", [{"memory": "40kB"}, {"method": "sample", "budget": 4000}], ids=str
)
def test_past_the_memory_a_key_has_its_whole_cart_or_is_refused(shop, kind):
    cells, matrix = shop
    shuffled = cells.part(np.random.default_rng(0).permutation(len(cells.keys)))
    sketch = feed(ProductSketch(**kind), shuffled, shuffled.part(slice(20)))
    # The heaviest keys are the ones that may be held in part.
    keys = np.argsort(-matrix.sum(axis=1))[:60]
    refusals = []
    for key in keys:
        try:
            found = sketch.recommend(key=key, gram="a")
        except InputError as error:
            refusals.append(str(error))
        else:
            assert list(found) == list(sketch.recommend(a=np.flatnonzero(matrix[key]), gram="a"))
    assert 0 < len(refusals) < len(keys)
    assert all("is not held whole" in each for each in refusals)


def test_a_key_that_was_too_large_for_the_memory_is_refused():
    sketch = ProductSketch(memory="20kB")
    sketch.a.add(np.zeros(9000, int), np.arange(9000), np.arange(9000) + 0.1)
    with pytest.raises(InputError, match="not held whole"):
        sketch.recommend(key=0, gram="a")


@pytest.mark.parametrize("kind", [{"memory": "40kB"}, {"size": 4096}], ids=str)
def test_estimated_scores_have_errors_that_cover(shop, kind):
    """Under 85% of 190 independent intervals at 95% cover with a chance of less than 1e-6."""
    cells, matrix = shop
    by = "affinity" if "memory" in kind else "cosine"
    votes = exact_votes(matrix, matrix, matrix.any(axis=1), by, slice(None))
    covered = []
    for seed in range(5):
        sketch = feed(ProductSketch(seed=seed, **kind), cells, cells, batches=4)
        for cart in [2], [5, 9], [1, 20, 60], [0, 3, 4, 8, 30, 100]:
            found = sketch.recommend(a=cart, gram="a")
            totals = np.linalg.norm(votes[cart], axis=0)
            assert (found.by, found.exact) == (by, False)
            covered += [abs(e.score - totals[int(e.b)]) <= 1.96 * e.score_stderr for e in found]
    assert len(covered) > 190
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize(
    ("kind", "by"), [({"size": 1024}, None), ({"size": 1024}, "value"), ({"memory": "20kB"}, None)]
)
def test_an_estimate_gives_no_pair_that_did_not_occur(kind, by):
    sketch = ProductSketch(**kind)
    keys = np.arange(6000)
    sketch.a.add(keys, keys % 10, np.ones(6000))
    sketch.b.add(keys + 10**6, keys % 200, np.ones(6000))
    sketch.b.add(keys[3::10], ["twin"] * 600, np.ones(600))
    found = sketch.recommend(a=[1, 2, 3], by=by)
    assert [(entry.a, entry.b) for entry in found] == [("3", "twin")]
    assert "give 1 of the 10 columns asked for" in found.notices[0]


@pytest.mark.parametrize("asked", [{"key": 1}, {"a": 1, "by": "affinity"}, {"a": 99, "by": "llr"}])
def test_a_linear_method_refuses_what_needs_whole_rows_and_names_memory(asked):
    sketch = ProductSketch(64)
    sketch.a.add_rows(np.arange(80), A)
    with pytest.raises(InputError, match=r"needs whole rows.*--memory"):
        sketch.recommend(gram="a", **asked)


@pytest.mark.parametrize("kind", [*HOLDING_ROWS, {}, {"memory": "1MB", "window": "2d"}], ids=str)
def test_an_empty_sketch_recommends_nothing(kind):
    found = ProductSketch(**kind).recommend(a="tea")
    assert not found
    assert "were ignored: 'tea'" in found.notices[0]
    if kind:
        assert "has no cell" in ProductSketch(**kind).recommend(key=1).notices[0]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({}, "the cart is empty"),
        ({"a": []}, "the cart is empty"),
        ({"a": 1, "key": 1}, "not both"),
        ({"a": 1, "k": 1001}, "k must be a whole number"),
        ({"a": 1, "by": "best"}, "by must be one of"),
        ({"a": 1, "gram": True}, "gram must be one of"),
    ],
)
def test_wrong_arguments(asked, cause):
    with pytest.raises(UsageError, match=cause):
        ProductSketch().recommend(**asked)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"a": range(1001)}, "at most 1,000 items, and this one has 1,001"),
        ({"key": "bot"}, "at most 1,000 items, and key 'bot' has 1,001"),
        ({"key": 1.5}, "not a whole number"),
        ({"key": []}, "needs at least one"),
        ({"a": 1.5}, "a column name is text or an integer"),
    ],
)
def test_a_cart_that_cannot_be_used_is_refused(asked, cause):
    sketch = ProductSketch(memory="1MB")
    sketch.a.add(["bot"] * 1001, np.arange(1001), np.ones(1001))
    assert names(sketch.recommend(a=range(1000), gram="a")) == ["1000"]
    with pytest.raises(InputError, match=cause):
        sketch.recommend(gram="a", **asked)
