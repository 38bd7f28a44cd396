import itertools

import numpy as np
import pytest

from streamsketch import InputError, ProductSketch
from tests.support import reference
from tests.support.reference import sketch_of

random = np.random.default_rng(4)
A = random.integers(-3, 4, (200, 6)).astype(float)
B = random.integers(0, 2, (200, 4)).astype(float)
CELLS = np.count_nonzero(A) + np.count_nonzero(B)


def test_exact_with_zero_error_until_the_budget_fills():
    full = sketch_of(A, B, method="sample", budget=CELLS).product()
    np.testing.assert_array_equal(full.values, A.T @ B)
    assert (full.stderr.max(), full.error_bound) == (0, 0)
    assert sketch_of(A, B, method="sample", budget=CELLS - 1).product().stderr.min() > 0


@pytest.mark.parametrize("budget", [30, 400, CELLS - 1])
def test_estimate_and_variance_are_the_stated_sums_over_the_keys_under_theta(budget):
    order = sorted(range(200), key=lambda key: reference.word(8, 0, key))
    used = itertools.accumulate(
        np.count_nonzero(A[key]) + np.count_nonzero(B[key]) for key in order
    )
    kept = order[: sum(total <= budget for total in used)]
    theta = reference.word(8, 0, order[len(kept)]) / 2**64
    sketch = ProductSketch(seed=8, method="sample", budget=budget)
    for part in np.array_split(random.permutation(400), 23):  # each row arrives in two halves
        sketch.a.add_rows(part % 200, A[part % 200] / 2)
        sketch.b.add_rows(part % 200, B[part % 200] / 2)
    estimate, a, b = sketch.product(), A[kept], B[kept]
    np.testing.assert_allclose(estimate.values, a.T @ b / theta, atol=1e-9)
    np.testing.assert_allclose(estimate.stderr**2, (1 - theta) / theta**2 * (a**2).T @ b**2)
    assert sketch.nbytes <= 18 * budget


def test_one_huge_key_defeats_it_and_its_error_bars_but_not_countsketch():
    a = random.normal(size=(2000, 1))
    a[0] = 1000

    def coverage(**settings):
        estimates = (sketch_of(a, a, seed=seed, **settings).product() for seed in range(200))
        return np.mean([abs(e.values - a.T @ a) <= 1.96 * e.stderr for e in estimates])

    # The key is kept with chance θ ≈ 0.1, and only then does the bar know of it.
    # Of 200 trials, over 20% keep it with chance 1e-5.
    assert coverage(method="sample", budget=400) < 0.2
    assert coverage(size=450) > 0.95


def test_a_budget_under_one_key_is_refused_and_not_answered_with_zero():
    with pytest.raises(InputError, match="more cells than the budget"):
        sketch_of(np.ones((5, 4)), np.ones((5, 4)), method="sample", budget=3).product()
