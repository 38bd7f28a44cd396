"""From a sketch of A, a matrix N that makes AN well conditioned; and LSQR with it.

One run of LSQR from the sketch's solution is not backward stable. A second, on the true residual,
mends that, so runs follow each other until an estimate of the backward error says to stop.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from streamsketch.linalg.inputs import checked
from streamsketch.linalg.matrices import norm, row_norms
from streamsketch.linalg.row_space import EPSILON, RowSpace
from streamsketch.sketch.arrays import Floats, Matrix

# A Gaussian sketch of 2d rows has ‖AN‖ near 3.4, and a larger one less.
_MOST_STRETCH = 6
_MOST_RUNS = 4
_MOST_ITERATIONS_PER_RUN = 150


@dataclass(frozen=True)
class Refined:
    x: Floats
    iterations: int
    converged: bool


def lost_a_direction(a: Matrix, space: RowSpace, rng: np.random.Generator) -> bool:
    """Whether some ‖Ax‖ is far above the sketch's ‖ΠAx‖, by one step of the power method on AN.

    The sketch's null space takes part, as if its singular values stood at the cutoff.
    """
    if not space.rank:
        return bool(np.any(a @ rng.standard_normal(a.shape[1])))
    whitener = space.v / (np.maximum(space.singular, space.cutoff) / space.singular[0])
    image = a @ (whitener @ rng.standard_normal(a.shape[1]) / space.singular[0])
    image /= norm(checked(image)) or 1
    return norm(whitener.T @ (a.T @ image / space.singular[0])) > _MOST_STRETCH


def refine(a: Matrix, b: Floats, x: Floats, space: RowSpace) -> Refined:
    """Improve x until it solves a least-squares problem within rounding of the given one."""
    if not space.rank:
        return Refined(x, 0, converged=True)
    whitener, transposed = space.whitener(), a.T
    operator_type: Any = LinearOperator
    operator = operator_type(
        (len(b), space.rank),
        matvec=lambda vector: a @ (whitener @ vector),
        rmatvec=lambda vector: whitener.T @ (transposed @ vector),
        dtype=np.float64,
    )
    column_norms = row_norms(space.v * space.singular)
    residual, iterations, error = checked(b - a @ x), 0, math.inf
    for _ in range(_MOST_RUNS):
        length, rounding = norm(residual), EPSILON * (norm(b) + norm(column_norms * x))
        if length <= rounding:
            return Refined(x, iterations, converged=True)
        # LSQR's tests have absolute floors, so it gets a right side of length 1. Its tolerance is
        # relative to its estimate of ‖AN‖_F, which grows to about 4.
        tolerance = rounding / length / 4
        step, _, count, *_ = lsqr(
            operator,
            residual / length,
            atol=tolerance,
            btol=tolerance,
            iter_lim=_MOST_ITERATIONS_PER_RUN,
        )
        x, iterations = x + whitener @ (length * step), iterations + count
        residual = checked(b - a @ x)
        previous, error = error, _backward_error(a, b, x, residual, space)
        if error <= 2 * EPSILON or error > previous / 2:
            break
    # Aᵀr is itself rounded, in sums of len(b) terms, and progress may end there.
    return Refined(x, iterations, converged=error <= EPSILON * (10 + math.sqrt(len(b))))


def _backward_error(a: Matrix, b: Floats, x: Floats, residual: Floats, space: RowSpace) -> float:
    """Karlson and Waldén's estimate, relative to ‖A‖₂ and ‖b‖, with the sketch's Σ and V for A's.

    It is ω‖(Σ² + ω²)^(−1/2) Vᵀ Aᵀr‖/‖r‖, where ‖A‖₂ = 1 and ω = ‖r‖/√(‖x‖² + ‖b‖²).
    """
    if not (length := norm(residual)):
        return 0
    largest, kept = space.singular[0], slice(space.rank)
    omega = length / math.hypot(largest * norm(x), norm(b))
    gradient = space.v[:, kept].T @ (a.T @ (residual / length)) / largest
    return omega * norm(gradient / np.hypot(space.singular[kept] / largest, omega))
