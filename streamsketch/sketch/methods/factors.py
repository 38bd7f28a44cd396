"""What queries ask of a method: two matrices X and Y that stand for A and B, and their errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streamsketch.sketch.arrays import Codes, Floats, Indices
from streamsketch.sketch.methods.least_squares import by_qr
from streamsketch.sketch.results import Moments

# Coefficients, their variances, the rank, and the squared norm of the residual.
Fit: TypeAlias = tuple[Floats, Floats, int, float]
# Something for each column on the left, and for each on the right.
PerColumn: TypeAlias = tuple[Floats, Floats]
# The product times a vector, and its transpose times a vector.
Multipliers: TypeAlias = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]

BLOCK_ENTRIES = 1 << 20


class Entries(NamedTuple):
    """Entries of the product. The positions broadcast to the shape of the values."""

    left: Codes
    right: Codes
    values: Floats


class Factors(ABC):
    """Only `moments` forms a product, so choose the columns first."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def exact(self) -> bool: ...

    @abstractmethod
    def select(self, left: Indices | slice, right: Indices | slice) -> "Factors": ...

    @abstractmethod
    def combined(self, left: Any, right: Any) -> "Factors":
        """The factors of (A·left)ᵀ(B·right), for dense or sparse matrices."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def squares(self) -> PerColumn:
        """The columns' squared norms."""

    @abstractmethod
    def ceilings(self, scales: PerColumn) -> PerColumn:
        """No entry of a column has a larger magnitude, once both its columns are scaled so."""

    @abstractmethod
    def entries(self) -> Iterator[Entries]:
        """All that are not zero, and maybe some that are, about `BLOCK_ENTRIES` at a time."""

    @abstractmethod
    def multipliers(self) -> Multipliers: ...

    @abstractmethod
    def total_variance(self) -> float:
        """The sum over all entries, or more."""

    @abstractmethod
    def informing_rows(self) -> int | None:
        """How many rows inform a fit; None if it is exact."""

    @abstractmethod
    def fit(self, ridge: float) -> Fit:
        """Least squares of Y's one column on X."""


@dataclass(frozen=True)
class Projected(Factors):
    """ΠA and ΠB. With m rows, ⟨Πa,Πb⟩ has variance at most (‖a‖²‖b‖² + ⟨a,b⟩²)/m."""

    left: Floats
    right: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[1], self.right.shape[1]

    @property
    def exact(self) -> bool:
        return False

    def select(self, left: Indices | slice, right: Indices | slice) -> "Projected":
        return Projected(self.left[:, left], self.right[:, right])

    def combined(self, left: Any, right: Any) -> "Projected":
        return Projected((left.T @ self.left.T).T, (right.T @ self.right.T).T)

    def moments(self) -> Moments:
        values, (a_squares, b_squares) = self.left.T @ self.right, self.squares()
        variances = np.square(values)
        for row, square in zip(variances, a_squares, strict=True):
            row += square * b_squares
        variances /= len(self.left)
        return Moments(values, variances, a_squares, b_squares)

    def squares(self) -> PerColumn:
        return np.vecdot(self.left.T, self.left.T), np.vecdot(self.right.T, self.right.T)

    def ceilings(self, scales: PerColumn) -> PerColumn:
        """By Cauchy and Schwarz."""
        left, right = map(np.multiply, map(np.sqrt, self.squares()), scales)
        return left * right.max(initial=0), right * left.max(initial=0)

    def entries(self) -> Iterator[Entries]:
        left, right = map(np.arange, self.shape)
        step = max(1, BLOCK_ENTRIES // max(1, len(right)))
        for part in (slice(start, start + step) for start in range(0, len(left), step)):
            yield Entries(left[part, None], right, self.left[:, part].T @ self.right)

    def multipliers(self) -> Multipliers:
        left, right = self.left, self.right
        return lambda v: left.T @ (right @ v), lambda u: right.T @ (left @ u)

    def total_variance(self) -> float:
        left, right = self.squares()
        return float(2 * left.sum() * right.sum() / len(self.left))

    def informing_rows(self) -> int | None:
        return len(self.left)

    def fit(self, ridge: float) -> Fit:
        coefficients, root = by_qr(self.left, self.right[:, 0], ridge)
        residual = self.right[:, 0] - self.left @ coefficients
        variances = Projected(self.left @ root @ root.T, residual[:, None]).moments().variances
        return coefficients, variances[:, 0], root.shape[1], float(residual @ residual)
