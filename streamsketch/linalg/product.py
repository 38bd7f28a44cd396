"""AᵀB ≈ XᵀY, for two factors X and Y of `size` rows."""

from typing import Literal, overload

import numpy as np

from streamsketch.linalg.inputs import (
    Seed,
    as_columns,
    checked,
    generator,
    quietly,
    require_same_rows,
)
from streamsketch.linalg.oblivious import (
    LINEAR_METHODS,
    OBLIVIOUS_METHODS,
    project,
    transform_length,
)
from streamsketch.linalg.sampling import draw_rows, norm_weights, uniform_weights
from streamsketch.sketch.arrays import Floats, Matrix
from streamsketch.sketch.methods.factors import Projected
from streamsketch.sketch.methods.median import most_central
from streamsketch.sketch.spec import MAX_REPEATS, MAX_SIZE, one_of, whole_number

PRODUCT_METHODS = (*OBLIVIOUS_METHODS, "uniform", "norm")


@overload
def matmul(
    a: Matrix,
    b: Matrix,
    size: int,
    *,
    method: str = ...,
    repeats: int = ...,
    rng: Seed = ...,
    return_stderr: Literal[False] = ...,
) -> Floats: ...
@overload
def matmul(
    a: Matrix,
    b: Matrix,
    size: int,
    *,
    method: str = ...,
    repeats: int = ...,
    rng: Seed = ...,
    return_stderr: Literal[True],
) -> tuple[Floats, Floats]: ...
@quietly
def matmul(
    a: Matrix,
    b: Matrix,
    size: int,
    *,
    method: str = "countsketch",
    repeats: int = 1,
    rng: Seed = None,
    return_stderr: bool = False,
) -> Floats | tuple[Floats, Floats]:
    """Estimate AᵀB, which is `a.T @ b` and not `a @ b`, from a sketch of `size` rows.

    Args:
        a, b: Dense or SciPy sparse, with as many rows each. Either may be a vector.
        size: The rows of the sketch. The typical error is ‖A‖_F‖B‖_F/√size.
        method: countsketch, sparse-jl, rademacher, gaussian, fjlt, uniform or norm.
        repeats: Independent estimates. The one nearest to most of the others is returned.
        rng: A seed or a generator, as `numpy.random.default_rng` takes.
        return_stderr: Also return each entry's standard error.

    Returns:
        The estimate, or a pair of the estimate and its standard errors.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.

    Example:
        >>> matmul(np.ones((1000, 3)), np.ones((1000, 2)), 100, rng=0).shape
        (3, 2)
    """
    left, right, rows = _factors(a, b, size, method, repeats, rng)
    values = checked(np.asarray(left.T @ right))
    if not return_stderr:
        return values
    columns = (each.reshape(len(each), -1) for each in (left, right))
    return values, _stderr(next(columns), next(columns), method, rows).reshape(values.shape)


@quietly
def matmul_factors(
    a: Matrix,
    b: Matrix,
    size: int,
    *,
    method: str = "countsketch",
    repeats: int = 1,
    rng: Seed = None,
) -> tuple[Floats, Floats]:
    """The two small factors behind `matmul`, which takes the same arguments.

    Returns:
        Dense X and Y of `size` rows. `X.T @ Y` is the estimate of AᵀB.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.

    Example:
        >>> x, y = matmul_factors(np.ones((1000, 3)), np.ones((1000, 2)), 100, rng=0)
        >>> x.shape, y.shape
        ((100, 3), (100, 2))
    """
    left, right, _ = _factors(a, b, size, method, repeats, rng)
    return left, right.copy() if np.may_share_memory(left, right) else right


def _factors(
    a: Matrix, b: Matrix, size: int, method: str, repeats: int, seed: Seed
) -> tuple[Floats, Floats, int]:
    """X and Y, each a vector if its source is, and the sources' number of rows."""
    one_of("method", method, PRODUCT_METHODS)
    repeats = whole_number("repeats", repeats, 1, MAX_REPEATS)
    size, rng = whole_number("size", size, 1, MAX_SIZE // repeats), generator(seed)
    gram = b is a
    a, a_axes = as_columns("a", a)
    b, b_axes = (a, a_axes) if gram else as_columns("b", b)
    require_same_rows(a, b)
    sides = {"a": a} if gram else {"a": a, "b": b}
    if method in OBLIVIOUS_METHODS:
        draws = [project(method, size, rng, **sides) for _ in range(repeats)]
    else:
        weights = norm_weights(a, b) if method == "norm" else uniform_weights(**sides)
        draws = [draw_rows(weights, size, rng, *sides.values()) for _ in range(repeats)]
    chosen = draws[_most_central(draws) if repeats > 1 else 0]
    return chosen[0].reshape(size, *a_axes), chosen[-1].reshape(size, *b_axes), a.shape[0]


def _most_central(draws: list[list[Floats]]) -> int:
    """Distances hold fourth powers, so each side is first brought to about unit size."""
    left, right = (
        max(_magnitudes(draw[side]).max(initial=0) for draw in draws) for side in (0, -1)
    )
    if not (left and right):
        return 0
    return most_central([Projected(draw[0] / left, draw[-1] / right) for draw in draws])


def _stderr(left: Floats, right: Floats, method: str, rows: int) -> Floats:
    """Variances hold fourth powers, so each column is first brought to about unit size."""
    scales = [np.where(each > 0, each, 1) for each in map(_magnitudes, (left, right))]
    left, right, size = left / scales[0], right / scales[1], len(left)
    if method in LINEAR_METHODS:
        variances = Projected(left, right).moments().variances
    elif size == 1:  # one term shows no spread
        return np.full((left.shape[1], right.shape[1]), np.inf)
    else:
        # The estimate is a sum of `size` terms of one distribution: take their sample variance.
        spread = size * (np.square(left).T @ np.square(right)) - np.square(left.T @ right)
        variances = np.maximum(spread, 0) / (size - 1)
        if method == "fjlt":  # drawn without replacement
            variances *= 1 - size / transform_length(rows, size)
    return checked(np.sqrt(variances) * np.outer(*scales))


def _magnitudes(factor: Floats) -> Floats:
    magnitudes: Floats = np.abs(factor).max(axis=0)
    return magnitudes
