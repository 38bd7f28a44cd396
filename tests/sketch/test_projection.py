import numpy as np
import pytest

from streamsketch import InputError, ProductSketch


@pytest.mark.parametrize("method", ["countsketch", "sparse-jl", "rademacher", "gaussian"])
def test_projections_are_one_random_matrix_times_each_side(method):
    a, b = np.random.default_rng(0).normal(size=(2, 30, 3))
    sketch, identity = (ProductSketch(16, method=method) for _ in "12")
    identity.a.add_rows(range(30), np.eye(30))
    sketch.a.add_rows(range(30), a, columns=["x", "y", "z"])
    sketch.b.add_rows(range(30), b)
    matrix = identity.a.projection().values
    names, values = sketch.a.projection(["z", "x"])
    assert names == ["z", "x"]
    np.testing.assert_allclose(values, matrix @ a[:, [2, 0]], atol=1e-12)
    sketch.b.projection().values[:] = 0  # a copy
    np.testing.assert_allclose(sketch.b.projection().values, matrix @ b, atol=1e-12)


@pytest.mark.parametrize("settings", [{"repeats": 5}, {"window": "2d"}])
def test_the_projections_multiply_to_the_product(settings):
    sketch, random = ProductSketch(16, **settings), np.random.default_rng(0)
    for day in range(1, 4):
        for side in sketch.a, sketch.b:
            time = f"2024-05-0{day}" if "window" in settings else None
            side.add_rows(range(30), random.normal(size=(30, 2)), time=time)
    found = sketch.a.projection().values.T @ sketch.b.projection().values
    np.testing.assert_allclose(found, sketch.product().values)


def test_a_method_that_keeps_rows_has_none():
    with pytest.raises(InputError, match="adaptive keeps rows"):
        ProductSketch(memory="1MB").a.projection()
