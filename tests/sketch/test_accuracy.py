"""Seeds are fixed. Each threshold comes from the theory, with its chance of a false alarm."""

import math

import numpy as np
import pytest
from scipy import stats

from streamsketch import InputError, ProductSketch
from streamsketch.demo.flights import KEY, Flights
from streamsketch.sketch.methods import median
from streamsketch.sketch.methods.factors import Projected
from tests.support.reference import LINEAR_METHODS, METHODS, sketch_of
from tests.support.tools import long

norm = np.linalg.norm


@pytest.fixture(scope="module")
def flights():
    data = Flights.load()
    joined = data.weather.merge(data.delays.groupby([*KEY, "column"], as_index=False).sum(), on=KEY)
    joined["term"] = joined["value_x"] * joined["value_y"]
    exact = joined.groupby(["column_x", "column_y"])["term"].sum().unstack()
    sides = (data.weather, data.delays)
    wide = [side.pivot_table("value", KEY, "column", "sum", fill_value=0) for side in sides]
    return [(side.index.to_frame().agg("/".join, axis=1).tolist(), side) for side in wide], exact


@pytest.mark.parametrize("method", ["countsketch", "sparse-jl"])
def test_error_and_coverage_on_the_flights_data(flights, method):
    ((a_keys, a), (b_keys, b)), exact = flights
    squared_errors, covered = [], []
    for seed in range(100):
        sketch = ProductSketch(4096, seed, method)
        sketch.a.add_rows(a_keys, a)
        sketch.b.add_rows(b_keys, b)
        estimate = sketch.product()
        error = estimate.values - exact.loc[estimate.a_columns, estimate.b_columns].to_numpy()
        squared_errors.append(norm(error) ** 2)
        covered.append(np.abs(error) <= 1.96 * estimate.stderr)
        assert norm(error) <= estimate.error_bound
    ratio = math.sqrt(np.mean(squared_errors)) / (norm(a) * norm(b) / 64)
    print(f"{method}: RMS error over ‖A‖‖B‖/√size {ratio:.3f}, coverage {np.mean(covered):.4f}")
    assert ratio <= 1.2
    assert 0.93 <= np.mean(covered) <= 0.97


@pytest.mark.parametrize("method", [long(e) if e == "sample" else e for e in METHODS])
def test_estimates_are_unbiased_and_their_variance_is_as_stated(method):
    random, trials = np.random.default_rng(0), 1500
    a = random.normal(1, 1, (150, 2)) * (random.random((150, 2)) < 0.7)
    b = a + random.normal(size=(150, 2))
    settings = {"budget": 60} if method == "sample" else {"size": 32}
    estimates = [
        sketch_of(a, b, seed=s, method=method, **settings).product() for s in range(trials)
    ]
    errors = np.array([each.values for each in estimates]) - a.T @ b
    # Four means, each within 4.5 of its standard errors: false alarm 3e-5.
    assert np.abs(errors.mean(0) / stats.sem(errors)).max() < 4.5
    # A variance from 1,500 draws has a standard error near 4%, so 20% is five of those.
    stated = np.mean([each.stderr**2 for each in estimates], axis=0)
    np.testing.assert_allclose(errors.var(0), stated, rtol=0.2)


@pytest.mark.parametrize("method", LINEAR_METHODS)
@pytest.mark.parametrize("spiky", [False, True])
def test_for_error_fails_no_more_often_than_delta(method, spiky):
    eps, delta, trials = 0.45, 0.25, 300
    a = b = np.random.default_rng(1).normal(size=(40, 1))
    if spiky:  # two keys hold all the weight, so one collision is a failure
        a, b = np.array([[1.0], [0]]), np.array([[0], [1.0]])
    failures = 0
    for seed in range(trials):
        sketch = ProductSketch.for_error(eps, delta, seed=seed, method=method)
        sketch.merge(sketch_of(a, b, size=sketch.size, seed=seed, method=method))
        failures += norm(sketch.product().values - a.T @ b) > eps * norm(a) * norm(b)
    assert failures <= delta * trials


def test_for_error_is_the_least_that_its_proof_allows_and_grows_with_log_delta():
    assert (ProductSketch.for_error(0.1, 0.05).size, ProductSketch.for_error(0.1).repeats) == (
        4000,
        1,
    )
    rows = []
    for delta in (1e-4, 1e-8, 1e-16):
        sketch = ProductSketch.for_error(0.5, delta)

        def failure(size, repeats):
            return stats.binom.sf(repeats // 2, repeats, min(1, 2 / (size * (0.5 / 3) ** 2)))

        rows.append(sketch.size * sketch.repeats)
        assert failure(sketch.size, sketch.repeats) <= delta
        assert all(failure((rows[-1] - 1) // r, r) > delta for r in range(3, 200, 2))
    assert rows[2] - rows[1] == pytest.approx(2 * (rows[1] - rows[0]), rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        ((1e-9, 0.1), {}, "above the limit"),
        ((1e-200, 1e-300), {}, "above the limit"),
        ((0, 0.1), {}, "eps must be"),
        ((0.1, 2), {}, "delta must be"),
        ((0.1, 0.1), {"method": "sample"}, "no worst-case bound"),
        ((0.1, 0.1), {"size": 5}, "chooses size"),
    ],
)
def test_for_error_refuses_what_it_cannot_promise(arguments, settings, cause):
    with pytest.raises(InputError, match=cause):
        ProductSketch.for_error(*arguments, **settings)


def test_repeats_make_a_collision_of_two_heavy_keys_rare():
    a, b = np.array([[1.0], [0]]), np.array([[0], [1.0]])

    def failures(**settings):
        return sum(
            sketch_of(a, b, seed=s, **settings).product().values.item() != 0 for s in range(2000)
        )

    # One sketch of 90 rows fails with chance 1/90; nine of 10 rows with at most 9e-4.
    # Of 2,000 that is 22 against under 1.8, and either passes 9 with chance under 2e-3.
    assert failures(size=10, repeats=9) < 9 < failures(size=90)


@pytest.mark.parametrize("shape", [(3, 60), (60, 3)], ids=["by Gram matrices", "by products"])
@pytest.mark.parametrize("damage", [1, 1e12])
def test_the_median_trick_survives_a_minority_of_bad_estimates(shape, damage):
    random = np.random.default_rng(2)
    x, y = random.normal(size=(2, *shape))
    wrong = Projected(damage * random.normal(size=shape), y)  # and they agree with each other
    for _ in range(10):
        good = random.permutation(9) < 5
        estimates = [Projected(x + random.normal(0, 0.01, shape), y) if g else wrong for g in good]
        assert good[median.most_central(estimates)]


def test_both_ways_to_the_distances_agree_with_numpy():
    pairs = np.random.default_rng(3).normal(size=(4, 2, 6, 9))
    products = np.array([(x.T @ y).ravel() for x, y in pairs])
    for way in (median.inner_by_grams, median.inner_by_products):
        np.testing.assert_allclose(way([Projected(*each) for each in pairs]), products @ products.T)
