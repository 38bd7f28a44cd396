"""`Factors` for the methods that hold a sample of keys, from their weighted rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.sketch.arrays import Floats, Indices, SideName
from streamsketch.sketch.methods.factors import (
    BLOCK_ENTRIES,
    Entries,
    Factors,
    Fit,
    Multipliers,
    PerColumn,
)
from streamsketch.sketch.methods.least_squares import by_normal_equations
from streamsketch.sketch.methods.unseen import Unseen
from streamsketch.sketch.methods.weighted_rows import (
    Choice,
    RowSource,
    WeightedRows,
    add_product,
    scaled_rows,
    squared,
    with_data,
)
from streamsketch.sketch.results import Moments


@dataclass(frozen=True)
class Sampled(Factors):
    source: RowSource
    left: Choice
    right: Choice
    # If set, the columns are these combinations of the chosen ones.
    mixes: tuple[Any, Any] | None = None

    @classmethod
    def of(cls, source: RowSource, left: SideName, right: SideName) -> "Sampled":
        return cls(source, source.everything(left), source.everything(right))

    @property
    def shape(self) -> tuple[int, int]:
        if self.mixes:
            return self.mixes[0].shape[1], self.mixes[1].shape[1]
        return len(self.left.positions), len(self.right.positions)

    @property
    def exact(self) -> bool:
        return self.source.exact

    def select(self, left: Indices | slice, right: Indices | slice) -> "Sampled":
        if self.mixes:
            return replace(self, mixes=(self.mixes[0][:, left], self.mixes[1][:, right]))
        return replace(self, left=self.left.narrowed(left), right=self.right.narrowed(right))

    def combined(self, left: Any, right: Any) -> "Sampled":
        from scipy.sparse import csr_array

        mixes = (self.mixes[0] @ left, self.mixes[1] @ right) if self.mixes else (left, right)
        return replace(self, mixes=(csr_array(mixes[0]), csr_array(mixes[1])))

    def moments(self) -> Moments:
        """For combinations, the variances are the plain unbiased ones, with nothing added."""
        values, variances = np.zeros(self.shape), np.zeros(self.shape)
        squares = [np.zeros(width) for width in self.shape]
        unseen = None if self.exact or self.mixes else Unseen(self.source, self.left, self.right)
        for rows in self._chunks():
            add_product(values, rows.left, rows.weights, rows.right)
            for term in rows.variance_terms():
                add_product(variances, *term)
            _add_squares(squares, rows)
            if unseen:
                unseen.see(rows)
        a_squares, b_squares, _ = (np.maximum(each, 0, out=each) for each in (*squares, variances))
        moments = Moments(values, variances, a_squares, b_squares)
        if unseen:
            unseen.add_to(moments)
        return moments

    def squares(self) -> PerColumn:
        squares = [np.zeros(width) for width in self.shape]
        for rows in self._chunks():
            _add_squares(squares, rows)
        return np.maximum(squares[0], 0), np.maximum(squares[1], 0)

    def ceilings(self, scales: PerColumn) -> PerColumn:
        """As if each cell met the largest cell on the other side of its row."""
        totals = [np.zeros(width) for width in self.shape]
        for rows in self._chunks():
            sizes = [
                with_data(side, np.abs(side.data) * scale[side.indices])
                for side, scale in zip(rows[:2], scales, strict=True)
            ]
            for total, mine, theirs in zip(totals, sizes, sizes[::-1], strict=True):
                total += (np.abs(rows.weights) * _row_maxima(theirs)) @ mine
        return totals[0], totals[1]

    def entries(self) -> Iterator[Entries]:
        rows = WeightedRows.stacked(self._chunks())
        left, right = scaled_rows(rows.left, rows.weights).T.tocsr(), rows.right
        del rows
        most = np.minimum(with_data(left, np.ones(left.nnz)) @ np.diff(right.indptr), self.shape[1])
        starts = np.flatnonzero(np.diff(np.cumsum(most) // BLOCK_ENTRIES, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(most)], strict=False):
            block = (left[start:stop] @ right).tocoo(copy=False)
            yield Entries(start + block.row, block.col, block.data)

    def multipliers(self) -> Multipliers:
        left, right, weights, _, _ = WeightedRows.stacked(self._chunks())
        return (
            lambda v: left.T @ (weights * (right @ v.ravel())),
            lambda u: right.T @ (weights * (left @ u.ravel())),
        )

    def total_variance(self) -> float:
        seen = 0 if self.exact else sum(rows.total_variance() for rows in self._chunks())
        omitted = (self.source.lost(each).omitted for each in (self.left, self.right))
        return max(0, seen) + float(np.prod([each @ each for each in omitted]))

    def informing_rows(self) -> int | None:
        if self.exact:
            return None
        used = (rows.numbers[np.diff(rows.left.indptr) > 0] for rows in self._chunks())
        return sum(len(np.unique(numbers)) for numbers in used)

    def fit(self, ridge: float) -> Fit:
        rows = WeightedRows.stacked(self._chunks())
        design, label = rows.left, rows.right.toarray()[:, 0]
        weighted = scaled_rows(design, rows.weights)
        coefficients, root = by_normal_equations(design, weighted, label, ridge)
        residual, inverse = label - design @ coefficients, root @ root.T
        variances = np.zeros(len(coefficients))
        if not self.exact:
            spread = rows.covariance(scaled_rows(design, residual)).toarray()
            variances = np.vecdot(inverse @ spread, inverse)
        return coefficients, variances, root.shape[1], max(0, float(rows.weights @ residual**2))

    def _chunks(self) -> Iterator[WeightedRows]:
        for rows in self.source.rows(self.left, self.right):
            if self.mixes:
                yield rows._replace(
                    left=rows.left @ self.mixes[0], right=rows.right @ self.mixes[1]
                )
            else:
                yield rows


def _add_squares(totals: list[Floats], rows: WeightedRows) -> None:
    for total, side in zip(totals, rows[:2], strict=True):
        total += rows.weights @ squared(side)


def _row_maxima(matrix: Any) -> Floats:
    maxima, used = np.zeros(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))
    maxima[used] = np.maximum.reduceat(matrix.data, matrix.indptr[used])
    return maxima
