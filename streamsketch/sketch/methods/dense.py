"""Rademacher and Gaussian Π: each key's column is made again whenever it is needed."""

import math
from abc import abstractmethod
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from streamsketch.sketch.arrays import Floats, Indices, SideName, Words
from streamsketch.sketch.hashing import streams, words
from streamsketch.sketch.methods.linear import LinearState
from streamsketch.sketch.spec import Limits, Spec

_BLOCK_ENTRIES = 1 << 20
# BLAS does about this many multiplications in the time that a sparse product does one.
_BLAS_ADVANTAGE = 16


@cache
def _normal_quantiles() -> Floats:
    """2¹⁶ equally likely values of variance 1. Rounding to float32 hides how platforms differ."""
    count, normal = 1 << 16, NormalDist()
    lower = [normal.inv_cdf((step + 0.5) / count) for step in range(count // 2)]
    scale = math.sqrt(math.fsum(value * value for value in lower) / len(lower))
    half = (np.array(lower) / scale).astype(np.float32).astype(np.float64)
    return np.concatenate([half, -half[::-1]])


class _Dense(LinearState):
    """A key's words 0, 1, … form one little-endian string of bits. Each entry takes the next."""

    def __init__(self, spec: Spec, limits: Limits) -> None:
        super().__init__(spec, limits)
        self._scale = 1 / math.sqrt(spec.size)
        self._step = max(1, _BLOCK_ENTRIES // spec.height)

    def add_cells(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        from scipy.sparse import csr_array

        sketch = self.sketch_to_change(side)
        distinct, rows = np.unique(keys, return_inverse=True)
        matrix = csr_array((values, (rows, columns)), (len(distinct), len(sketch)))
        for start in range(0, len(distinct), self._step):
            part = slice(start, start + self._step)
            cells = matrix[part]
            used = np.unique(cells.indices)
            block = cells[:, used].T
            sparse = _BLAS_ADVANTAGE * block.nnz < block.shape[0] * block.shape[1]
            scaled: Any = self._scale * (block if sparse else block.toarray())
            sketch[used] += scaled @ self._unscaled_columns(distinct[part])

    def add_rows(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        total = np.zeros((len(columns), self.spec.height))
        for start in range(0, len(keys), self._step):
            part = slice(start, start + self._step)
            total += values[part].T @ self._unscaled_columns(keys[part])
        total *= self._scale
        self.sketch_to_change(side)[columns] += total

    @abstractmethod
    def _unscaled_columns(self, keys: Words) -> Floats:
        """One row for each key."""

    def _bits(self, keys: Words, per_entry: int) -> Words:
        count = math.ceil(self.spec.height * per_entry / 64)
        return words(keys[:, None], streams(self.spec.seed, count)).astype("<u8", copy=False)


class Rademacher(_Dense):
    """An entry takes one bit, and 1 is minus."""

    def _unscaled_columns(self, keys: Words) -> Floats:
        bits = self._bits(keys, 1).view(np.uint8)
        signs = np.unpackbits(bits, axis=1, count=self.spec.height, bitorder="little")
        return (1 - 2 * signs.view(np.int8)).astype(np.float64)


class Gaussian(_Dense):
    """An entry takes 16 bits, which pick a quantile."""

    def _unscaled_columns(self, keys: Words) -> Floats:
        return _normal_quantiles().take(self._bits(keys, 16).view("<u2")[:, : self.spec.height])
