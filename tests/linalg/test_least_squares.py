import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from streamsketch.errors import UsageError
from streamsketch.linalg import lstsq, preconditioner
from tests.linalg.examples import OBLIVIOUS, coherent, orthonormal, with_spectrum

both_methods = pytest.mark.parametrize("method", ["solve", "precondition"])


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def best_residual(a, b):
    return np.linalg.norm(a @ scipy.linalg.lstsq(a, b, cond=1e-12)[0] - b)


def backward_error(a, b, x):
    """Waldén, Karlson and Sun's exact least ‖ΔA‖_F for which x is a least-squares solution."""
    residual = b - a @ x
    unit, ratio = residual / np.linalg.norm(residual), np.linalg.norm(residual) / np.linalg.norm(x)
    stacked = np.hstack([a, ratio * (np.eye(len(b)) - np.outer(unit, unit))])
    return min(ratio, scipy.linalg.svdvals(stacked)[-1])


@pytest.mark.parametrize("embedding", OBLIVIOUS)
def test_sketch_and_solve_is_near_the_optimum_and_knows_its_error(embedding, rng):
    width, size = 10, 100
    a = with_spectrum(rng, 2000, np.logspace(0, -4, width))
    b = a @ rng.standard_normal(width) + rng.standard_normal(2000)
    fits = [
        lstsq(a, b, method="solve", size=size, embedding=embedding, rng=rng) for _ in range(200)
    ]
    residuals = np.array([np.linalg.norm(a @ fit.x - b) for fit in fits])
    np.testing.assert_allclose([fit.residual_norm for fit in fits], residuals)
    excess = np.mean(residuals**2) / best_residual(a, b) ** 2 - 1
    # A Gaussian Π gives d/(m − d − 1) = 0.112, and this mean deviates by 0.004: no false alarm.
    assert width / size / 2 < excess < 2 * width / size
    exact = scipy.linalg.lstsq(a, b)[0]
    covered = np.mean([np.abs(fit.x - exact) <= 1.96 * fit.stderr for fit in fits])
    # Were a fit's coefficients all to fail together, 0.89 would be 3.7 deviations below: 3e-4.
    assert 0.89 < covered < 0.995


@pytest.mark.parametrize("embedding", OBLIVIOUS)
@pytest.mark.parametrize("noise", [1e-6, 1])
def test_preconditioned_solve_matches_lapack_at_condition_1e8(embedding, noise, rng):
    a = with_spectrum(rng, 5000, np.logspace(0, -8, 50))
    b = a @ rng.standard_normal(50) + noise * rng.standard_normal(5000)
    fit = lstsq(a, b, embedding=embedding, rng=rng)
    assert np.linalg.norm(a @ fit.x - b) == pytest.approx(best_residual(a, b), rel=1e-8, abs=0)
    # Each iteration gains a factor near √(d/m) = 0.29, so 16 digits take about 30.
    assert 0 < fit.iterations < 100
    assert (fit.rank, fit.size) == (50, 600)
    assert not fit.stderr.any()


@pytest.mark.parametrize("misfit", [1e-12, 1e-6, 1e-2])
def test_preconditioned_solve_is_backward_stable(misfit, rng):
    basis = orthonormal(rng, 400, 11)
    a = basis[:, :10] * np.logspace(0, -10, 10) @ orthonormal(rng, 10, 10)
    b = a @ np.ones(10) + misfit * basis[:, 10]
    assert backward_error(a, b, lstsq(a, b, size=120, rng=rng).x) < 10 * np.finfo(float).eps


def test_columns_in_unlike_units_cost_no_accuracy(rng):
    a, b, units = rng.normal(size=(3000, 9)), rng.normal(size=3000), np.logspace(-4, 4, 9)
    expected = scipy.linalg.lstsq(a, b)[0]
    np.testing.assert_allclose(lstsq(a * units, b, rng=rng).x * units, expected, atol=1e-14)


@both_methods
def test_a_consistent_system_is_solved_exactly(method, rng):
    a, x = rng.integers(-9, 9, (3000, 8)), np.arange(8)
    np.testing.assert_allclose(lstsq(a, a @ x, method=method, rng=rng).x, x, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_rank_deficient_matrix_gets_the_solution_of_least_norm(form, rng):
    a, b = rng.normal(size=(3000, 6)), rng.normal(size=3000)
    a = np.column_stack([a, a[:, 0] - 2 * a[:, 1], np.zeros(3000)])
    fit = lstsq(form(a), b, rng=rng)
    assert (fit.rank, fit.size) == (6, 512)
    np.testing.assert_allclose(fit.x, np.linalg.pinv(a, rtol=1e-12) @ b, atol=1e-13)


@both_methods
@pytest.mark.parametrize("noise", [0, 1e-13, 1e-6])
def test_a_sketch_that_loses_rank_is_drawn_again(method, noise, rng):
    a, b = coherent(rng, 2000, 30, noise), rng.normal(size=2000)
    b[:30] += 100
    fits = [
        lstsq(a, b, method=method, size=150, embedding="countsketch", rng=rng) for _ in range(10)
    ]
    # Two of 30 rows collide among 150 with chance 0.95, so all ten escape with chance 1e-13.
    assert max(fit.size for fit in fits) > 150
    assert {fit.rank for fit in fits} == {30}
    # A lost direction would more than triple the residual.
    tolerance = 0.5 if method == "solve" else 1e-12
    residuals = [np.linalg.norm(a @ fit.x - b) for fit in fits]
    np.testing.assert_allclose(residuals, best_residual(a, b), rtol=tolerance)


def test_a_sketch_that_cancels_to_zero_is_drawn_again(rng):
    a, b = np.zeros((100, 1)), np.arange(100.0)
    a[:2] = 1
    # The two rows cancel with chance 1/8, and so at least once here with chance 1 − 2e-6.
    fits = [lstsq(a, b, size=4, embedding="countsketch", rng=rng) for _ in range(100)]
    assert max(fit.size for fit in fits) > 4
    np.testing.assert_allclose([fit.x for fit in fits], 0.5)


def test_running_out_of_iterations_is_an_error(rng, monkeypatch):
    monkeypatch.setattr(preconditioner, "_MOST_ITERATIONS_PER_RUN", 1)
    with pytest.raises(np.linalg.LinAlgError, match="raise size"):
        lstsq(rng.normal(size=(2000, 10)), rng.normal(size=2000), size=30, rng=rng)


@both_methods
@pytest.mark.parametrize("shape", [(40, 5), (5, 5), (3, 7)])
def test_a_matrix_no_taller_than_its_sketch_is_solved_directly(method, shape, rng):
    a, b = rng.normal(size=shape), rng.normal(size=shape[0])
    fit = lstsq(a, b, method=method)
    np.testing.assert_allclose(fit.x, scipy.linalg.lstsq(a, b)[0])
    assert (fit.iterations, fit.size, fit.rank) == (0, shape[0], min(shape))
    assert not fit.stderr.any()


def test_several_right_sides(rng):
    a, b = rng.normal(size=(3000, 6)), rng.normal(size=(3000, 3)) * [1, 0, 1e-9]
    x, squares, *_ = scipy.linalg.lstsq(a, b)
    fit = lstsq(a, b, rng=rng)
    np.testing.assert_allclose(fit.x, x, rtol=1e-10)
    np.testing.assert_allclose(fit.residual_norm, np.sqrt(squares))


@pytest.mark.parametrize("powers", [(700, 700), (-700, -700), (400, -400), (-400, 400)])
def test_extreme_scales_only_scale_the_solution(powers, rng):
    a, b = rng.normal(size=(3000, 6)), rng.normal(size=3000)
    fit = lstsq(a * 2.0 ** powers[0], b * 2.0 ** powers[1], rng=rng)
    np.testing.assert_allclose(fit.x * 2.0 ** (powers[0] - powers[1]), scipy.linalg.lstsq(a, b)[0])
    assert fit.residual_norm / 2.0 ** powers[1] == pytest.approx(best_residual(a, b))


def test_a_sketch_too_short_for_the_columns_is_refused():
    with pytest.raises(UsageError, match="size must be at least 22 for 10 columns, not 21"):
        lstsq(np.ones((100, 10)), np.ones(100), size=21)
