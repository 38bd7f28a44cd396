"""Hashing updates, sorting them, and adding up parts. Runs are wide here; see `Run.widened`."""

from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from streamsketch.compiling import helper, kernel, of_vectors, reads, writes
from streamsketch.sketch.arrays import Floats, Indices, Words
from streamsketch.sketch.hashing import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER
from streamsketch.sketch.methods.adaptive.runs import WIDE_TYPES, Run

_RUN = of_vectors(Run, WIDE_TYPES)
_EPSILON = np.finfo(np.float64).eps
# Up to so many elements, moving each one back to its place is faster than merging.
_FEW = 24
_ONE = np.uintp(1)
_HALF = np.uint64(32)


@kernel(reads(types.uint64), types.uint64, writes(types.uint64))
def hash_keys(fingerprints: Words, stream: np.uint64, keys: Words) -> None:
    """Word 0 of sketch/hashing.py, with its halves swapped."""
    for at in range(len(fingerprints)):
        word = fingerprints[at] * GAMMA + stream
        word = (word ^ (word >> np.uint64(30))) * FIRST_MULTIPLIER
        word = (word ^ (word >> np.uint64(27))) * SECOND_MULTIPLIER
        word ^= word >> np.uint64(31)
        keys[at] = (word << _HALF) | (word >> _HALF)


class _Pairs(NamedTuple):
    """Items that are sorted by their ranks."""

    ranks: Words
    items: Indices


@helper
def _insertion_sort(pairs: _Pairs, start: int, stop: int) -> None:
    ranks, items = pairs
    for unsorted in range(start + 1, stop):
        rank = ranks[unsorted]
        item = items[unsorted]
        at = unsorted
        while at > start and ranks[at - 1] > rank:
            ranks[at] = ranks[at - 1]
            items[at] = items[at - 1]
            at -= 1
        ranks[at] = rank
        items[at] = item


@helper
def _end_of_ascent(ranks: Words, start: int, stop: int) -> int:
    end = min(start + 1, stop)
    while end < stop and ranks[end - 1] <= ranks[end]:
        end += 1
    return end


@helper
def _merge(pairs: _Pairs, spare: _Pairs, start: int, middle: int, stop: int) -> None:
    """Of two stretches that ascend. The first moves aside, and the merged one takes its place."""
    ranks, items = pairs
    for at in range(start, middle):
        spare.ranks[at] = ranks[at]
        spare.items[at] = items[at]
    first = np.uintp(start)
    second = np.uintp(middle)
    filled = np.uintp(start)
    while first < np.uintp(middle) and second < np.uintp(stop):
        # With no branch, as the processor could not guess it.
        takes_second = ranks[second] < spare.ranks[first]
        first_item = spare.items[first]
        second_item = items[second]
        ranks[filled] = min(spare.ranks[first], ranks[second])
        items[filled] = second_item if takes_second else first_item
        first += np.uintp(not takes_second)
        second += np.uintp(takes_second)
        filled += _ONE
    while first < np.uintp(middle):
        ranks[filled] = spare.ranks[first]
        items[filled] = spare.items[first]
        first += _ONE
        filled += _ONE


@helper
def _merge_sort(pairs: _Pairs, spare: _Pairs, start: int, stop: int) -> None:
    """Stable. It merges the stretches that already ascend, so k runs take log₂ k passes."""
    merges = 2
    while merges > 1:
        merges = 0
        first = start
        while first < stop:
            middle = _end_of_ascent(pairs.ranks, first, stop)
            end = _end_of_ascent(pairs.ranks, middle, stop)
            if middle < end:
                _merge(pairs, spare, first, middle, end)
            merges += 1
            first = end


@kernel(reads(types.uint64))
def order_of_runs(keys: Words) -> Indices:
    """The stable order of keys that are a few ascending runs, one after another."""
    pairs = _Pairs(keys.copy(), np.arange(len(keys)))
    spare = _Pairs(np.empty_like(pairs.ranks), np.empty_like(pairs.items))
    _merge_sort(pairs, spare, 0, len(keys))
    return pairs.items


@helper
def _scatter(keys: Words, shift: np.uint64, ends: NDArray[np.int32], pairs: _Pairs) -> None:
    """One counting pass over the keys' top bits. `ends` gets the end of each bucket."""
    for key in keys:
        ends[key >> shift] += 1
    start = 0
    for bucket in range(len(ends)):
        size = ends[bucket]
        ends[bucket] = start
        start += size
    for at in range(len(keys)):
        bucket = keys[at] >> shift
        pairs.ranks[ends[bucket]] = keys[at]
        pairs.items[ends[bucket]] = at
        ends[bucket] += 1


@helper
def _sort_buckets(pairs: _Pairs, spare: _Pairs, ends: NDArray[np.int32]) -> None:
    start = 0
    for bucket in range(len(ends)):
        stop = ends[bucket]
        if stop - start > _FEW:  # it has a key with many cells
            _merge_sort(pairs, spare, start, stop)
        start = stop
    _insertion_sort(pairs, 0, len(pairs.ranks))


@kernel(reads(types.uint64))
def order_of_hashes(keys: Words) -> Indices:
    """The stable order of any keys. They are uniform, so their top bits nearly sort them."""
    bits = 1
    while 1 << bits < len(keys):
        bits += 1
    ends = np.zeros(1 << bits, np.int32)
    pairs = _Pairs(np.empty(len(keys), np.uint64), np.empty(len(keys), np.intp))
    spare = _Pairs(np.empty_like(pairs.ranks), np.empty_like(pairs.items))
    _scatter(keys, np.uint64(64 - bits), ends, pairs)
    _sort_buckets(pairs, spare, ends)
    return pairs.items


@helper
def _is_only_rounding(total: float, magnitude: float) -> bool:
    """All that 0.1 + 0.2 − 0.3 leaves is rounding. Sums of whole numbers have none."""
    return total == 0 or bool(abs(total) <= _EPSILON * magnitude and total != np.rint(total))


@helper
def _add_up(
    parts: Run, starts: Indices, order: Indices, cells: _Pairs, spare: _Pairs, total: Run
) -> tuple[int, int]:
    keys, depths, boosts, _, codes, values = parts
    parts_done = 0
    cells_done = 0
    at = 0
    while at < len(order):
        key = keys[order[at]]
        boost = np.uint8(0)
        gathered = 0
        while at < len(order) and keys[order[at]] == key:
            part = order[at]
            boost = max(boost, boosts[part])
            for cell in range(starts[part], starts[part + 1]):
                cells.ranks[gathered] = (np.uint64(depths[part]) << _HALF) | codes[cell]
                cells.items[gathered] = cell
                gathered += 1
            at += 1
        if gathered <= _FEW:
            _insertion_sort(cells, 0, gathered)
        else:
            _merge_sort(cells, spare, 0, gathered)

        open_depth = np.intp(-1)
        summed = 0
        while summed < gathered:
            place = cells.ranks[summed]
            value = 0.0
            magnitude = 0.0
            while summed < gathered and cells.ranks[summed] == place:
                value += values[cells.items[summed]]
                magnitude += abs(values[cells.items[summed]])
                summed += 1
            if _is_only_rounding(value, magnitude):
                continue
            depth = np.intp(place >> _HALF)
            if depth != open_depth:
                open_depth = depth
                total.keys[parts_done] = key
                total.depths[parts_done] = depth
                total.boosts[parts_done] = boost
                total.counts[parts_done] = 0
                parts_done += 1
            total.counts[parts_done - 1] += 1
            total.codes[cells_done] = np.uint32(place)
            total.values[cells_done] = value
            cells_done += 1
    return parts_done, cells_done


@kernel(_RUN, reads(types.intp), _RUN)
def add_up(parts: Run, order: Indices, total: Run) -> tuple[int, int]:
    """Write the sum of the parts to `total`, and return its numbers of parts and of cells.

    `order` lists the parts by key. Parts of one key and depth become one, and a cell that comes to
    zero is left out. The cells of a part may be in any order.
    """
    starts = np.empty(len(parts.keys) + 1, np.intp)
    starts[0] = 0
    for part in range(len(parts.keys)):
        starts[part + 1] = starts[part] + parts.counts[part]
    most = len(parts.codes)
    cells = _Pairs(np.empty(most, np.uint64), np.empty(most, np.intp))
    spare = _Pairs(np.empty(most, np.uint64), np.empty(most, np.intp))
    return _add_up(parts, starts, order, cells, spare, total)


@kernel(reads(types.float64))
def value_range(values: Floats) -> tuple[float, float, bool, bool]:
    """The lowest and the highest, with 0; whether all are whole; whether float32 holds all."""
    lowest = 0.0
    highest = 0.0
    are_whole = True
    are_single = True
    for value in values:
        lowest = min(lowest, value)
        highest = max(highest, value)
        are_whole &= value == np.rint(value)
        are_single &= value == np.float32(value)
    return lowest, highest, are_whole, are_single
