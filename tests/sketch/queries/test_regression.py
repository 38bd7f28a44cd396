import numpy as np
import pytest

from streamsketch import InputError
from tests.support.reference import METHODS, sketch_of, stored

norm = np.linalg.norm
random = np.random.default_rng(5)
A = random.normal(size=(3000, 8)) @ random.normal(size=(8, 8)) * np.logspace(-2, 2, 8)
B = A @ random.normal(size=(8, 1)) + 50 * random.normal(size=(3000, 1))
SIZE = 160


def fits(method, ridge, trials=150):
    settings = {"budget": 9 * SIZE} if method == "sample" else {"size": SIZE}
    return [
        sketch_of(A, B, seed=s, method=method, **settings).regress(0, ridge) for s in range(trials)
    ]


def exact_fit(a, b, ridge=0):
    width = a.shape[1]
    return np.linalg.lstsq(np.vstack([a, ridge**0.5 * np.eye(width)]), np.append(b, [0] * width))[0]


@pytest.mark.parametrize("ridge", [0, 1e4])
@pytest.mark.parametrize("method", METHODS)
def test_residual_is_near_the_best_and_intervals_cover_the_exact_fit(method, ridge):
    best, found = exact_fit(A, B, ridge), fits(method, ridge)

    def loss(x):
        return norm(A @ x - B[:, 0]) ** 2 + ridge * x @ x

    excess = np.mean([loss(fit.coefficients) for fit in found]) / loss(best) - 1
    coverage = np.mean([abs(fit.coefficients - best) <= 1.96 * fit.stderr for fit in found])
    print(f"{method}, ridge {ridge}: excess {excess / (8 / SIZE):.2f} d/m, coverage {coverage:.3f}")
    # The excess is about d/m with a standard error of 4% of that, so 2d/m is far outside chance.
    assert 0 < excess <= 2 * 8 / SIZE
    # Even if all eight coefficients moved as one, 150 trials would leave this range 1% of the time.
    assert 0.90 <= coverage <= 0.99
    expected_norm = norm(A @ best - B[:, 0])
    assert np.mean([fit.residual_norm for fit in found]) == pytest.approx(expected_norm, rel=0.04)


@pytest.mark.parametrize("ridge", [0, 3])
@pytest.mark.parametrize("method", ["countsketch", "sample"])
def test_dependent_columns_get_the_fit_of_least_norm(method, ridge):
    a = np.column_stack([A[:, 3:6], 2 * A[:, 3] - A[:, 4], np.zeros(3000)])
    sketch = sketch_of(a, B, size=SIZE, method=method)
    x, y = (a, B) if method == "sample" else (stored(sketch)["a"], stored(sketch)["b"])
    fit = sketch.regress("0", ridge)
    np.testing.assert_allclose(fit.coefficients, exact_fit(x, y, ridge), rtol=1e-7, atol=1e-10)
    assert fit.rank == (5 if ridge else 3)
    assert fit.stderr.any() == (method != "sample")


@pytest.mark.parametrize("method", ["countsketch", "sample"])
def test_units_do_not_decide_the_rank(method):
    a, truth = random.normal(size=(500, 3)) * [1e-5, 1, 1e7], np.array([2e5, -3, 5e-7])
    fit = sketch_of(a, (a @ truth)[:, None], size=64, method=method).regress("0", columns=[2, 0, 1])
    np.testing.assert_allclose(fit.to_pandas()["coefficient"][["0", "1", "2"]], truth, rtol=1e-9)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"size": 17}, "18 rows, and this has 17; raise size"),
        ({"method": "sample", "budget": 100}, "raise budget"),
    ],
)
def test_too_small_a_sketch_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        sketch_of(A, B, **settings).regress("0")
