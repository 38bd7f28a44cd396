"""Cells sorted by key hash and then column, with no two at one place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import Floats, Words

_COLUMN_BITS = 32


class CellTable(NamedTuple):
    """Never changed in place, so copies may share it."""

    hashes: Words
    columns: NDArray[np.uint32]
    values: Floats

    @classmethod
    def empty(cls) -> "CellTable":
        return cls(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0))

    @property
    def size(self) -> int:
        return len(self.hashes)

    def below(self, threshold: np.uint64) -> "CellTable":
        end = np.searchsorted(self.hashes, threshold)
        return CellTable(self.hashes[:end], self.columns[:end], self.values[:end])

    def is_ordered(self) -> bool:
        later, earlier = self.hashes[1:], self.hashes[:-1]
        next_column = (later == earlier) & (self.columns[1:] > self.columns[:-1])
        return bool(np.all((later > earlier) | next_column))

    def plus(self, unordered: Sequence["CellTable"]) -> "CellTable":
        """Only the new cells are sorted, and then woven in."""
        new = _summed(CellTable(*map(np.concatenate, zip(*unordered, strict=True))))
        if not self.size:
            return new
        # A key's first position stands in for its hash, which leaves room for the column.
        own_firsts = np.where(_changes(self.hashes), np.arange(self.size), 0)
        own_places = np.maximum.accumulate(own_firsts) << _COLUMN_BITS | self.columns
        firsts = np.searchsorted(self.hashes, new.hashes)
        known_key = self.hashes.take(firsts, mode="clip") == new.hashes
        places = firsts << _COLUMN_BITS | new.columns
        at = np.where(known_key, np.searchsorted(own_places, places), firsts)
        known = known_key & (own_places.take(at, mode="clip") == places)
        values = self.values.copy()
        values[at[known]] += new.values[known]
        return CellTable(
            np.insert(self.hashes, at[~known], new.hashes[~known]),
            np.insert(self.columns, at[~known], new.columns[~known]),
            np.insert(values, at[~known], new.values[~known]),
        )


def _changes(ordered: NDArray[np.unsignedinteger]) -> NDArray[np.bool_]:
    changed = np.ones(len(ordered), bool)
    changed[1:] = ordered[1:] != ordered[:-1]
    return changed


def _summed(cells: CellTable) -> CellTable:
    order = np.lexsort((cells.columns, cells.hashes))
    hashes, columns = cells.hashes[order], cells.columns[order]
    starts = np.flatnonzero(_changes(hashes) | _changes(columns))
    return CellTable(hashes[starts], columns[starts], np.add.reduceat(cells.values[order], starts))
