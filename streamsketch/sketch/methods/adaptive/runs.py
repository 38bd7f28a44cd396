"""Runs: parts in the order of their keys, in the narrowest types that lose nothing."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import (
    Codes,
    Flags,
    Floats,
    Indices,
    Words,
    changes,
    narrowest,
    ranges,
)

# A threshold is stored as its depth d, and is about 2^(−d/8). LIMITS has it times 2³².
STEPS_PER_HALVING = 8
MAX_DEPTH = 255
LIMITS = np.round(2 ** (32 - np.arange(MAX_DEPTH + 1) / STEPS_PER_HALVING)).astype(np.int64)
THRESHOLDS = LIMITS / 2.0**32
_EPSILON = np.finfo(np.float64).eps


class Run(NamedTuple):
    """Never changed in place. Parts ascend by key and then depth, and a part's cells by code.

    A key is stored as its hash with the halves swapped. Its low 32 bits are then u, and its order
    says nothing of u. A code is twice the column's position, plus 1 for B.
    """

    keys: Words
    depths: NDArray[np.uint8]
    boosts: NDArray[np.uint8]  # the key's weight, in steps of depth
    counts: Codes  # of each part's cells
    codes: Codes
    values: NDArray[Any]

    @classmethod
    def of_cells(cls, keys: Words, codes: Codes, values: NDArray[Any]) -> "Run":
        """One part for each cell, in no order: only for `added_up`."""
        zeros = np.zeros(len(keys), np.uint8)
        return cls(keys, zeros, zeros, np.ones(len(keys), np.uint8), codes, values)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @property
    def bounds(self) -> Indices:
        """Part i has the cells from `bounds[i]` up to `bounds[i + 1]`."""
        bounds = np.zeros(len(self.keys) + 1, np.intp)
        np.cumsum(self.counts, dtype=np.intp, out=bounds[1:])
        return bounds

    def per_cell(self, of_parts: NDArray[Any]) -> NDArray[Any]:
        return of_parts if len(self.keys) == len(self.codes) else of_parts.repeat(self.counts)

    def at(self, parts: Indices | slice, cells: Indices | slice) -> "Run":
        described = self.keys[parts], self.depths[parts], self.boosts[parts], self.counts[parts]
        return Run(*described, _taken(self.codes, cells), _taken(self.values, cells))

    def with_parts(self, kept: Flags) -> "Run":
        return self.reordered(np.flatnonzero(kept))

    def reordered(self, parts: Indices) -> "Run":
        return self.at(parts, ranges(self.bounds[parts], self.counts[parts]))

    def with_cells(self, kept: Flags) -> "Run":
        """A part that has no cell left goes too."""
        cells = np.flatnonzero(kept)
        if len(cells) == len(kept):
            return self
        counts = np.diff(np.append(0, np.cumsum(kept, dtype=np.int32))[self.bounds])
        return self._replace(counts=counts).at(np.flatnonzero(counts), cells)

    def without_zeros(self) -> "Run":
        return self if self.values.all() else self.with_cells(self.values != 0).packed()

    def cleared(self, keys: Words, side: int) -> "Run":
        """With zeros for these keys' cells on one side. Only the values are copied."""
        starts = self.keys.searchsorted(keys)
        if not len(parts := ranges(starts, self.keys.searchsorted(keys, "right") - starts)):
            return self
        cells, values = ranges(self.bounds[parts], self.counts[parts]), self.values.copy()
        values[cells[self.codes[cells] & 1 == side]] = 0
        return self._replace(values=values)

    def split(self, cuts: Indices) -> list["Run"]:
        """Views, cut before each of these parts."""
        edges, bounds = itertools.pairwise([0, *cuts.tolist(), len(self.keys)]), self.bounds
        return [self.at(slice(i, j), slice(bounds[i], bounds[j])) for i, j in edges]

    def packed(self) -> "Run":
        """In the fewest bytes, and in arrays of its own."""
        narrow = narrowest(self.counts), narrowest(self.codes), narrowest(self.values)
        return Run(self.keys.copy(), self.depths.copy(), self.boosts.copy(), *narrow)


def _taken(array: NDArray[Any], at: Indices | slice) -> NDArray[Any]:
    return array[at] if isinstance(at, slice) else array.take(at)


EMPTY = Run.of_cells(np.empty(0, np.uint64), np.empty(0, np.uint8), np.empty(0, np.uint8))


def stored_keys(hashes: Words) -> Words:
    half = np.uint64(32)
    return hashes << half | hashes >> half


def lifted(depth: int, boosts: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The depths of min(1, θ·w)."""
    return np.maximum(boosts, depth) - boosts


def is_under(keys: Words, depths: NDArray[np.integer] | int) -> Flags:
    """Whether u < t."""
    under: Flags = keys.astype(np.uint32) < LIMITS.take(depths)
    return under


def joined(runs: Sequence[Run]) -> Run:
    return runs[0] if len(runs) == 1 else Run(*map(np.concatenate, zip(EMPTY, *runs, strict=True)))


def merged(runs: Sequence[Run]) -> Run:
    """As `added_up`, but faster: only a key with several parts has its cells sorted again."""
    run = joined(runs)
    order = np.argsort(run.keys, kind="stable")
    firsts = changes(run.keys[order])
    alone = firsts & np.roll(firsts, -1)
    if 2 * np.count_nonzero(alone) <= len(alone):
        return added_up(run, in_order=True)
    if not alone.all():
        shared = added_up(run.reordered(order[~alone]), in_order=True)
        order = np.append(order[alone], len(order) + np.arange(len(shared.keys)))
        run = joined([run, shared._replace(codes=shared.codes.astype(run.codes.dtype))])
        order = order[np.argsort(run.keys[order], kind="stable")]
    return run.reordered(order)


def added_up(run: Run, in_order: bool = False) -> Run:
    """Parts of one key and depth become one, and a cell that comes to zero is left out."""
    if not len(run.codes):
        return EMPTY
    # A stable sort takes stretches that are in order as they are.
    order = np.argsort(run.keys, kind="stable" if in_order else None)
    keys = run.keys[order]
    firsts = changes(keys)
    numbers = np.cumsum(firsts) - 1
    boosts = np.maximum.reduceat(run.boosts[order], np.flatnonzero(firsts))
    places = np.empty(len(order), np.int64)
    places[order] = numbers
    places <<= 8
    places |= run.depths
    code_bits = int(run.codes.max()).bit_length()
    places <<= code_bits
    places = run.per_cell(places)
    places |= run.codes
    order = np.argsort(places, kind="stable" if in_order else None)
    places, values = _summed(places[order], run.values[order])
    codes, parts = places & (1 << code_bits) - 1, places >> code_bits
    starts = np.flatnonzero(changes(parts))
    parts, counts = parts[starts], np.diff(starts, append=len(codes))
    of_key = parts >> 8
    return Run(keys[firsts][of_key], parts.astype(np.uint8), boosts[of_key], counts, codes, values)


def _summed(places: NDArray[np.int64], terms: NDArray[Any]) -> tuple[NDArray[np.int64], Floats]:
    firsts = changes(places)
    if firsts.all() and terms.all():
        return places, terms
    starts, groups = np.flatnonzero(firsts), np.cumsum(firsts) - 1
    sums = np.bincount(groups, terms)
    live = sums != 0
    if terms.dtype.kind == "f":
        # All that 0.1 + 0.2 − 0.3 leaves is rounding. Sums of whole numbers have none.
        faint = np.flatnonzero(np.abs(sums) <= _EPSILON * np.bincount(groups, np.abs(terms)))
        live[faint] &= sums[faint] == np.rint(sums[faint])
    return places[starts[live]], sums[live]


def key_starts(run: Run) -> Indices:
    """Of a merged run: each key's first part."""
    return np.flatnonzero(changes(run.keys))
