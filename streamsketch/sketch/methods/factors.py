"""Two small matrices X and Y with XᵀY ≈ AᵀB, and how far each kind is expected to be off."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.methods.least_squares import by_normal_equations, by_qr
from streamsketch.sketch.results import Moments

# Coefficients, their variances, the rank, and the squared norm of the residual.
Fit: TypeAlias = tuple[Floats, Floats, int, float]


@dataclass(frozen=True)
class _Pair:
    left: Any
    right: Any

    def select(self, left: Indices | slice, right: Indices | slice) -> Self:
        return replace(self, left=self.left[:, left], right=self.right[:, right])


@dataclass(frozen=True)
class Projected(_Pair):
    """ΠA and ΠB. With m rows, ⟨Πa,Πb⟩ has variance at most (‖a‖²‖b‖² + ⟨a,b⟩²)/m."""

    def moments(self) -> Moments:
        left, right = self.left.T, self.right.T
        values = left @ right.T
        a_squares, b_squares = np.vecdot(left, left), np.vecdot(right, right)
        variances = np.square(values)
        for row, square in zip(variances, a_squares, strict=True):
            row += square * b_squares
        variances /= len(self.left)
        return Moments(values, variances, a_squares, b_squares)

    def variances_against(self, columns: Floats, other: Floats) -> Floats:
        """The variances of `columns.T @ other`, all being combinations of sketched columns."""
        return Projected(columns, other[:, None]).moments().variances[:, 0]

    def total_variance(self) -> float:
        """At least the sum over all entries, by Cauchy and Schwarz, without forming them."""
        squares = (float(np.vecdot(side.T, side.T).sum()) for side in (self.left, self.right))
        return 2 * next(squares) * next(squares) / len(self.left)

    def informing_rows(self) -> int | None:
        """How many rows inform a fit; None if it is exact."""
        return len(self.left)

    def fit(self, ridge: float) -> Fit:
        """Least squares of Y's one column on X."""
        coefficients, root = by_qr(self.left, self.right[:, 0], ridge)
        residual = self.right[:, 0] - self.left @ coefficients
        variances = self.variances_against(self.left @ root @ root.T, residual)
        return coefficients, variances, root.shape[1], float(residual @ residual)


@dataclass(frozen=True)
class Sampled(_Pair):
    """The rows that were kept, each with chance θ = `rate`, over √θ. SciPy sparse.

    Σ ab/θ has variance (1 − θ)/θ · Σ a²b² over all keys, or (1 − θ)/θ² · Σ a²b² over the kept.
    """

    rate: float

    def moments(self) -> Moments:
        left, right = self.left.power(2), self.right.power(2)
        values = (self.left.T @ self.right).toarray(order="C")
        variances = (left.T @ right).toarray(order="C") if self.rate < 1 else np.zeros(values.shape)
        variances *= 1 - self.rate
        return Moments(values, variances, left.sum(axis=0), right.sum(axis=0))

    def variances_against(self, columns: Floats, other: Floats) -> Floats:
        variances: Floats = (1 - self.rate) * (np.square(columns).T @ np.square(other))
        return variances

    def total_variance(self) -> float:
        left, right = (side.power(2).sum(axis=1) for side in (self.left, self.right))
        return (1 - self.rate) * float(left @ right)

    def informing_rows(self) -> int | None:
        return None if self.rate == 1 else len(np.unique(self.left.indices))

    def fit(self, ridge: float) -> Fit:
        label = self.right.toarray()[:, 0]
        coefficients, root = by_normal_equations(self.left, label, ridge)
        residual, inverse = label - self.left @ coefficients, root @ root.T
        weighted = self.left.multiply(residual[:, None])
        variances = np.vecdot(inverse @ (weighted.T @ weighted).toarray(), inverse)
        return coefficients, (1 - self.rate) * variances, root.shape[1], float(residual @ residual)


Factors: TypeAlias = Projected | Sampled
