"""Noise is never shown as a finding, under any method."""

import sys

import numpy as np
import pytest

from streamsketch import ProductSketch
from tests.support.measures import MEASURES
from tests.support.reference import LINEAR_METHODS

LINEAR = [{"method": method, "size": 512} for method in LINEAR_METHODS] + [
    {"size": 256, "repeats": 3}
]
SAMPLED = [{"memory": "20kB"}, {"method": "sample", "budget": 1500}]
EXACT = [{"memory": "8MB"}, {"method": "sample"}]
every_kind = pytest.mark.parametrize("kind", LINEAR + SAMPLED + EXACT, ids=str)


def disjoint(kind, seed, zipf=False, keys=2000, width=150):
    random, sketch = np.random.default_rng(seed), ProductSketch(seed=seed, **kind)
    for side, first in (sketch.a, 0), (sketch.b, 10**7):
        columns = random.zipf(1.3, keys) % width if zipf else np.arange(keys) % width
        side.add(first + np.arange(keys), columns, random.lognormal(0, 2 * zipf, keys))
    return sketch


def test_the_case_that_put_thousands_of_zeros_beyond_five_errors():
    keys, sketch = np.arange(10_000), ProductSketch()
    sketch.a.add(keys, keys % 1000, np.ones(10_000))
    sketch.b.add(keys + 10**7, keys % 1000, np.ones(10_000))
    whole = sketch.product()
    assert np.sum(np.abs(whole.values) > 5 * whole.stderr) > 20_000
    assert sketch.top(sure=True) == sketch.top(by="cosine", sure=True) == []
    assert "noise can explain 20 of these 20 pairs; ask with sure" in repr(sketch.top())
    assert "mostly noise" in repr(whole)
    assert "higher size or with memory" in whole._repr_html_()


@every_kind
@pytest.mark.parametrize("zipf", [False, True])
def test_sure_finds_nothing_between_streams_that_share_no_key(kind, zipf):
    rankings = MEASURES[:2] if kind in LINEAR else MEASURES[:5]
    sketches = [disjoint(kind, seed, zipf) for seed in range(20)]
    for by in rankings:
        assert sum(bool(sketch.top(by=by, sure=True)) for sketch in sketches) <= 1


@every_kind
def test_sure_finds_a_true_pair_among_the_noise(kind):
    sketch = disjoint(kind, 0)
    for side in sketch.a, sketch.b:
        side.add(np.arange(5000, 6500), ["true"] * 1500, np.ones(1500))
    for by in MEASURES[:2] if kind in LINEAR else MEASURES:
        found = sketch.top(by=by, sure=True)
        assert [(each.a, each.b) for each in found] == [("true", "true")]
        assert not found.notices
    assert not sketch.product("true", "true").notices


@pytest.mark.parametrize("kind", LINEAR + SAMPLED, ids=str)
def test_a_regression_on_rare_columns_has_errors_that_hold(kind):
    random, covered = np.random.default_rng(0), []
    design, label = np.zeros((3000, 32)), random.lognormal(0, 1.5, 3000)
    design[:, :2] = random.normal(size=(3000, 2))
    design[random.integers(3000, size=45), 2 + np.arange(45) % 30] = 1
    exact = np.linalg.lstsq(design, label)[0]
    for seed in range(12):
        sketch = ProductSketch(seed=seed, **kind)
        sketch.a.add_rows(np.arange(3000), design)
        sketch.b.add_rows(np.arange(3000), label[:, None])
        fit = sketch.regress(0)
        covered.append(np.abs(fit.coefficients - exact) / fit.stderr)
        assert np.all(fit.stderr[:2] < 2)
        assert kind.get("method") in ("rademacher", "gaussian") or "too few rows" in repr(fit)
    assert np.mean(np.array(covered) < 1.96) >= 0.92
    assert np.max(covered) < 5


@every_kind
def test_a_column_that_was_taken_back_is_no_regressor(kind):
    random, keys = np.random.default_rng(0), np.arange(2000)
    x, gone = random.normal(size=2000), 1e6 * random.random((2, 2000))
    sketch = ProductSketch(**kind)
    for values in *gone, *-gone:
        sketch.a.add(keys, ["gone"] * 2000, values)
    sketch.a.add(keys, ["x"] * 2000, x)
    sketch.b.add(keys, ["y"] * 2000, 3 * x + random.normal(size=2000))
    fit = sketch.regress("y")
    assert fit.coefficients[0] == pytest.approx(0, abs=1e-6)
    assert fit.coefficients[1] == pytest.approx(3, abs=0.3)
    assert sketch.top(by="cosine", a="gone")[0].cosine == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(
    ("kind", "ridge"),
    [
        ({"size": 128}, 0),
        ({"size": 128}, 1e6),
        ({"method": "sample", "budget": 14_000}, 0),
        ({"memory": "140kB"}, 0),
    ],
)
def test_the_residual_norm_is_that_of_the_exact_fit(kind, ridge):
    random = np.random.default_rng(0)
    design, label = (
        random.normal(size=(6000, 50)) * (np.arange(6000) < 300)[:, None],
        random.normal(size=6000),
    )
    exact = np.linalg.solve(design.T @ design + ridge * np.eye(50), design.T @ label)
    squares = []
    for seed in range(40):
        sketch = ProductSketch(seed=seed, **kind)
        sketch.a.add_rows(np.arange(6000), design)
        sketch.b.add_rows(np.arange(6000), label[:, None])
        squares.append(sketch.regress(0, ridge).residual_norm ** 2)
    assert not sketch.exact
    # One seed is off by at most 16%, so the mean of 40 by 2.5%.
    assert np.mean(squares) == pytest.approx(np.sum((design @ exact - label) ** 2), rel=0.08)


@every_kind
@pytest.mark.parametrize("width", [5, 150])
def test_no_singular_value_of_a_zero_product_stands_above_the_noise(kind, width):
    found = [disjoint(kind, seed, seed % 2, width=width).svd(2) for seed in range(20)]
    quiet = [each for each in found if not each.significant]
    assert len(quiet) >= 18
    assert all(np.all(each.s <= 1.961 * each.stderr) for each in quiet)
    assert all("noise floor" in each.notices[0] for each in quiet if each.s.any())


@every_kind
def test_a_true_singular_value_does(kind):
    sketch = disjoint(kind, 0)
    for side in sketch.a, sketch.b:
        side.add(np.arange(5000, 6500), ["true"] * 1500, np.ones(1500))
    found = sketch.svd(3)
    assert found.significant == 1
    assert found.noise_floor < 500
    assert abs(found.s[0] - 1500) <= 3 * found.stderr[0] + 1e-9 < 500


@every_kind
@pytest.mark.parametrize("together", [False, True])
def test_what_a_huge_value_rounded_away_is_within_the_error(kind, together, tmp_path):
    sketch, values = ProductSketch(**kind), [0.01, 1e15, -1e15]
    for part in [values] if together else [[value] for value in values]:
        sketch.a.add([1] * len(part), ["x"] * len(part), part)
    sketch.a.add([1], ["other"], [2])
    sketch.b.add([1], ["y"], [100])
    sketch.save(tmp_path / "it")
    for each in sketch, ProductSketch.load(tmp_path / "it"), ProductSketch(**kind).merge(sketch):
        found, entry = each.product("x"), each.top(a="x")[0]
        assert abs(found.values.item() - 1) < found.stderr.item() < min(100, found.error_bound)
        assert entry.stderr == pytest.approx(found.stderr.item())
        assert not each.top(a="x", sure=True)
        assert kind not in EXACT or each.product("other").stderr.item() == 0


def test_to_pandas_without_pandas_says_what_to_install(monkeypatch):
    sketch = disjoint({}, 0, width=2)
    monkeypatch.setitem(sys.modules, "pandas", None)
    for result in sketch.product(), sketch.top(), sketch.regress(0), sketch.svd():
        with pytest.raises(ImportError, match="pip install pandas"):
            result.to_pandas()
