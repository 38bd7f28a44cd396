"""The measures, and the ways to ask for the top pairs."""

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from streamsketch import InputError, ProductSketch
from tests.support.adaptive import baskets, feed
from tests.support.measures import BY_MAGNITUDE, MEASURES, OF_KEYS, exact_measure


def _matrices():
    """With a constant column, an empty one, two that exclude each other, and a key with no cell."""
    random = np.random.default_rng(0)
    a, b = (
        random.integers(-3, 40, (60, width))
        * (random.random((60, width)) < random.random(width) / 3)
        for width in (17, 11)
    )
    a[:, 0], a[:, 1], a[:, 2], b[:, 9] = 3, 0, np.arange(60) % 2, 1 - np.arange(60) % 2
    a[:, 16] = b[:, 9]
    a[7] = b[7] = 0
    return a * 1.0, b * 1.0


A, B = _matrices()
USED = np.arange(60) != 7


@pytest.fixture(scope="module", params=[{"memory": "40kB"}, {"method": "sample"}], ids=str)
def sketch(request):
    """Every cell is written, and most come back to zero."""
    sketch = ProductSketch(**request.param)
    for side, matrix in (sketch.a, A), (sketch.b, B):
        side.add_rows(np.arange(60), matrix + 2)
        side.add_rows(np.arange(60), np.full(matrix.shape, -2))
    assert sketch.exact
    return sketch


@pytest.mark.parametrize("cells", ["sum", "present"])
@pytest.mark.parametrize("measure", MEASURES)
def test_a_matrix_of_each_measure_equals_scipy(sketch, measure, cells):
    found = sketch.product(measure=measure, cells=cells)
    np.testing.assert_allclose(found.values, exact_measure(A, B, USED, measure, cells), atol=1e-12)
    assert (found.measure, found.exact) == (measure, True)
    part = sketch.gram("b", [9, 3], measure=measure, cells=cells)
    expected = exact_measure(B, B, USED, measure, cells)[np.ix_([9, 3], [9, 3])]
    np.testing.assert_allclose(part.values, expected, atol=1e-12)
    assert not part.stderr.any()


ASKED = [
    {},
    {"a": 4},
    {"b": [9, 2], "a": [5, 2, 3]},
    {"gram": "a"},
    {"gram": "a", "a": [8, 2, 16]},
    {"gram": "b", "cells": "present"},
    {"min_keys": 3},
    {"sure": True},
    {"per_column": True},
    {"per_column": True, "gram": "a", "min_keys": 2, "cells": "present"},
]


def check_top(sketch, by, k, asked):
    left, right = {None: (A, B), "a": (A, A), "b": (B, B)}[asked.get("gram")]
    cells, per_column = asked.get("cells", "sum"), asked.get("per_column")
    scores, values, cosines = (
        exact_measure(left, right, USED, m, cells) for m in (by, "value", "cosine")
    )
    shared = exact_measure(left, right, USED, "value", "present")
    strengths = np.abs(scores) if by in BY_MAGNITUDE else scores
    rows, columns = (
        np.atleast_1d(asked.get(s, range(m.shape[1]))) for s, m in (("a", left), ("b", right))
    )
    pairs = {(i, j) for i in rows for j in columns if shared[i, j] >= asked.get("min_keys", 0)}
    if "gram" in asked:
        both_orders = per_column or by == "rate"
        pairs = {
            (i, j) for i, j in pairs if i < j or (i > j and (both_orders or (j, i) not in pairs))
        }
    if asked.keys() & {"per_column", "sure", "min_keys"}:
        pairs = {pair for pair in pairs if (shared if by in OF_KEYS else values)[pair]}
    if "sure" in asked:
        pairs = {pair for pair in pairs if strengths[pair] > (by == "lift") + 1e-12}
    found = sketch.top(k, by, **asked)
    places = [(int(each.a), int(each.b)) for each in found]
    assert len(pairs & set(places)) == len(found)
    np.testing.assert_allclose(
        [(e.value, e.cosine, e.score) for e in found],
        [(values[at], cosines[at], scores[at]) for at in places],
        atol=1e-12,
    )
    for group in [[i] for i in rows] if per_column else [rows]:
        expected = sorted((strengths[at] for at in pairs if at[0] in group), reverse=True)[:k]
        np.testing.assert_allclose(
            [strengths[at] for at in places if at[0] in group], expected, atol=1e-12
        )


@pytest.mark.parametrize("asked", ASKED, ids=str)
@pytest.mark.parametrize("by", MEASURES)
def test_top_equals_a_search_of_all_pairs(sketch, by, asked, request):
    for k in 3, 500:
        check_top(sketch, by, k, asked)
    request.getfixturevalue("small_blocks")
    for k in 1, 3, 40, 500:
        check_top(sketch, by, k, asked)


@pytest.fixture(scope="module")
def shop():
    both = baskets(np.random.default_rng(0), 20_000, 40, mean=6, tail=0.7)
    a, b = both.part(slice(0, None, 2)), both.part(slice(1, None, 2))
    a, b = a.part(a.keys % 5 > 0), b.part(b.keys % 5 > 0)
    return a, b, *(side.matrix(20_000, 40).toarray() for side in (a, b))


@pytest.mark.parametrize("cells", ["sum", "present"])
def test_past_the_memory_every_score_has_an_error_that_covers_and_is_not_too_wide(shop, cells):
    a, b, left, right = shop
    sketches = [feed(ProductSketch(memory="100kB", seed=seed), a, b) for seed in range(8)]
    # A measure of keys is the same for both kinds of cells.
    for measure in MEASURES if cells == "sum" else MEASURES[:4]:
        exact = exact_measure(left, right, left.any(axis=1) | right.any(axis=1), measure, cells)
        found = [
            each.product(range(40), range(40), measure=measure, cells=cells) for each in sketches
        ]
        errors, stderr = np.array([(each.values - exact, each.stderr) for each in found]).swapaxes(
            0, 1
        )
        assert np.mean(np.abs(errors) <= 1.96 * stderr) >= 0.9, measure
        assert np.linalg.norm(stderr) < 2.5 * np.linalg.norm(errors), measure


@pytest.mark.parametrize("asked", [{}, {"per_column": True}, {"sure": True}], ids=str)
@pytest.mark.parametrize("by", MEASURES)
def test_past_the_memory_top_has_the_scores_and_errors_of_the_matrix(shop, small_blocks, by, asked):
    sketch = feed(ProductSketch(memory="100kB"), shop[0], shop[0].part(shop[0].columns % 2 == 0))
    found = sketch.top(5, by, **asked)
    wholes = sketch.product(), sketch.product(measure=by)
    tables = [whole.to_pandas(what) for whole in wholes for what in ("values", "stderr")]
    assert len(found) >= 5
    np.testing.assert_allclose(
        [(e.value, e.stderr, e.score, e.score_stderr) for e in found],
        [[table.at[e.a, e.b] for table in tables] for e in found],
    )


@pytest.mark.parametrize("ridge", [0, 50])
@pytest.mark.parametrize(("intercept", "labelled"), [(True, False), (False, True), (True, True)])
def test_a_regression_with_an_intercept_or_only_labelled_keys(sketch, intercept, labelled, ridge):
    used, columns = B[:, 3] != 0 if labelled else USED, [2, 4, 5]
    design = np.column_stack([A[:, columns], np.ones((60, int(intercept)))])[used]
    penalty = np.sqrt(ridge) * np.eye(3, design.shape[1])
    expected = np.linalg.lstsq(np.vstack([design, penalty]), np.append(B[used, 3], np.zeros(3)))[0]
    fit = sketch.regress(3, ridge, columns, intercept=intercept, labelled=labelled)
    np.testing.assert_allclose(fit.to_pandas()["coefficient"], expected, atol=1e-10)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(design @ expected - B[used, 3]))
    assert (fit.intercept is not None) == intercept == ("(intercept)" in repr(fit))


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s.top(by="lift"),
        lambda s: s.top(by="jaccard"),
        lambda s: s.top(by="rate"),
        lambda s: s.product(measure="llr"),
        lambda s: s.top(min_keys=2),
        lambda s: s.top(cells="present"),
        lambda s: s.gram(measure="correlation"),
        lambda s: s.regress(0, intercept=True),
        lambda s: s.regress(0, labelled=True),
    ],
)
def test_a_linear_method_refuses_what_needs_whole_rows_and_names_memory(ask):
    sketch = ProductSketch(64)
    sketch.a.add_rows(np.arange(60), A)
    sketch.b.add_rows(np.arange(60), B)
    with pytest.raises(InputError, match=r"needs whole rows.*--memory"):
        ask(sketch)


def test_a_linear_method_answers_the_rest(small_blocks):
    sketch = ProductSketch(4096)
    sketch.a.add_rows(np.arange(60), A)
    whole = sketch.gram(measure="cosine").to_pandas()
    for entry in sketch.top(1, "cosine", gram="a", per_column=True):
        assert abs(entry.score) == pytest.approx(whole[entry.a].drop(entry.a).abs().max())
        assert 1 / 64 <= entry.score_stderr <= 1.5 / 64


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"gram": "c"}, "gram must be one of a, b"),
        ({"sure": "no"}, "sure must be True or False"),
        ({"min_keys": -1}, "min_keys must be a whole number"),
        ({"cells": "count"}, "cells must be one of sum, present"),
        ({"b": 16}, "B has no column '16', but A has"),
    ],
)
def test_wrong_arguments(sketch, asked, cause):
    with pytest.raises(InputError, match=cause):
        sketch.top(**asked)


def test_llr_keeps_its_digits_near_chance():
    table = np.array([[250_000, 250_001], [250_000, 249_999]])
    keys = np.arange(table.sum())
    with_b = np.repeat([True, False, True, False], table.ravel())
    sketch = ProductSketch(memory="64MB")
    sketch.a.add(keys, (keys >= table[0].sum()) * 1, np.ones(len(keys)))
    sketch.b.add(keys[with_b], np.zeros(with_b.sum(), int), np.ones(with_b.sum()))
    # So near to chance, G equals Pearson's statistic to ten digits.
    expected = chi2_contingency(table, correction=False).statistic
    found = sketch.product([0, 1], measure="llr").values.ravel()
    np.testing.assert_allclose(found, [-expected, expected], rtol=1e-8)


@pytest.mark.parametrize("measure", ["rate", "llr", "affinity"])
def test_history_has_the_measures_of_keys(measure):
    sketch = ProductSketch(memory="1MB", window="2d", pane="1d")
    days = {"2024-05-01": slice(30), "2024-05-02": slice(30, 60)}
    for day, keys in days.items():
        sketch.a.add_rows(np.arange(60)[keys], A[keys], time=day)
        sketch.b.add_rows(np.arange(60)[keys], B[keys], time=day)
    expected = [exact_measure(A[at], B[at], USED[at], measure)[4, 9] for at in days.values()]
    assert expected[0] != expected[1]
    np.testing.assert_allclose(sketch.history(4, 9, measure=measure).values, expected)


def test_an_answer_with_no_b_says_how_to_ask_for_the_gram_matrix():
    sketch = ProductSketch(memory="1MB")
    sketch.a.add_rows(np.arange(60), A)
    assert sketch.top() == []
    assert all("ask for gram" in repr(each) for each in (sketch.top(), sketch.product()))


def test_a_lift_that_rests_on_a_few_keys_is_marked_and_a_wrong_case_gets_a_hint():
    sketch, keys = ProductSketch(memory="1MB"), np.arange(2000)
    sketch.a.add(keys, ["GREEN TEA"] * 1000 + ["other"] * 1000, np.ones(2000))
    sketch.b.add(keys, np.where(keys < 3, keys, 99), np.ones(2000))
    (notice,) = sketch.top(4, by="lift", a="GREEN TEA").notices
    assert notice.startswith("3 of these 4 pairs share fewer than 5 keys")
    assert not sketch.top(4, by="lift", min_keys=5).notices
    with pytest.raises(InputError, match="did you mean 'GREEN TEA'"):
        sketch.top(a="green tea")
