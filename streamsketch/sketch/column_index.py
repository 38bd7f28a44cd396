"""The numbering of the column names that a side has met, in about 20 bytes beside each name."""

import copy
import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, UnknownColumnError, show, suggest
from streamsketch.sketch.arrays import Indices, SideName

# A dict is faster, but takes over 100 bytes for a name. Common names tend to arrive first.
_IN_A_DICT = 1 << 16
_MAX_SUGGESTED_FROM = 20_000


class _Packed(NamedTuple):
    """Name i is `text[bounds[i]:bounds[i + 1]]`. `hashes` ascend, and `order` gives their names."""

    text: str = ""
    bounds: Indices = np.zeros(1, np.intp)
    hashes: NDArray[np.int64] = np.zeros(0, np.int64)
    order: NDArray[np.uint32] = np.zeros(0, np.uint32)

    def names_at(self, positions: Indices) -> list[str]:
        slices = map(slice, self.bounds[positions].tolist(), self.bounds[positions + 1].tolist())
        return list(map(self.text.__getitem__, slices))

    def find(self, names: list[str]) -> Indices:
        hashes, found = _hashes(names), np.empty(len(names), np.intp)
        asking = np.argsort(hashes)  # a search in order stays in the processor's cache
        hashes = hashes[asking]
        places = self.hashes.searchsorted(hashes).clip(max=len(self.hashes) - 1)
        found[asking] = np.where(self.hashes[places] == hashes, self.order[places], np.intp(-1))
        return found

    def plus(self, names: list[str]) -> "_Packed":
        ends = self.bounds[-1] + np.cumsum(np.fromiter(map(len, names), np.intp, len(names)))
        order = np.argsort(hashes := _hashes(names))
        places = self.hashes.searchsorted(hashes[order])
        return _Packed(
            self.text + "".join(names),
            np.append(self.bounds, ends),
            np.insert(self.hashes, places, hashes[order]),
            np.insert(self.order, places, order + len(self.order)),
        )


def _hashes(names: list[str]) -> NDArray[np.int64]:
    """64 bits, as for row keys. Two of a million names share one once in 30 million starts."""
    return np.fromiter(map(hash, names), np.int64, len(names))


class ColumnIndex:
    """One side's names, numbered in the order in which they arrived."""

    def __init__(self, side: SideName, limit: int, way_out: str) -> None:
        self.side = side
        self.limit = limit
        self._way_out = way_out
        self._length = 0
        self._packed = _Packed()
        self._unpacked: list[str] = []
        self._positions: dict[str, int] = {}  # of the first names, and of the unpacked ones

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return bool(self.find([name])[0] >= 0)

    @property
    def names(self) -> list[str]:
        return self.names_at(np.arange(self._length))

    def names_at(self, positions: Indices) -> list[str]:
        packed = len(self._packed.order)
        early = positions < packed
        sources = (
            map(self._unpacked.__getitem__, (positions[~early] - packed).tolist()),
            iter(self._packed.names_at(positions[early])),
        )
        return list(map(next, map(sources.__getitem__, early.tolist())))

    def frozen(self) -> Self:
        """A view of the names so far. Another thread may read it while this index grows."""
        return copy.copy(self)

    def find(self, names: Sequence[str]) -> Indices:
        """Each name's position, or −1."""
        looked_up = map(self._positions.get, names, itertools.repeat(-1))
        found = np.fromiter(looked_up, np.intp, len(names))
        if self._packed.text and len(missing := np.flatnonzero(found < 0)):
            found[missing] = self._packed.find(list(map(names.__getitem__, missing.tolist())))
        found[found >= self._length] = -1
        return found

    def positions(self, names: Sequence[str], other: "ColumnIndex | None" = None) -> Indices:
        """`other` is the other side's index, for the error."""
        found = self.find(names)
        if found.min(initial=0) < 0:
            name = names[int(found.argmin())]
            known = self.names_at(np.arange(min(self._length, _MAX_SUGGESTED_FROM)))
            hint = f", but {other.side.upper()} has" if other and name in other else ""
            raise UnknownColumnError(
                f"{self.side.upper()} has no column {show(name)}{hint or suggest(name, known)}",
                "bad_column",
            )
        return found

    def admit(
        self, names: Sequence[str], promised: Collection[str] = (), found: Indices | None = None
    ) -> list[str]:
        """The names that are new, if they fit beside those promised a place. Changes nothing.

        `found` spares the search, if the caller has what `find` gave.
        """
        if found is None and not self._packed.text:
            unknown: Iterable[str] = itertools.filterfalse(self._positions.__contains__, names)
        else:
            found = self.find(names) if found is None else found
            unknown = map(names.__getitem__, np.flatnonzero(found < 0).tolist())
        new = [name for name in dict.fromkeys(unknown) if name not in promised]
        self.require_room(new, self._length + len(promised))
        return new

    def require_room(self, new: list[str], taken: int) -> None:
        if len(new) > (room := max(0, self.limit - taken)):
            raise InputError(
                f"column {show(new[room])} would pass the limit of {self.limit} columns "
                f"in {self.side.upper()}; {self._way_out}",
                "column_limit",
            )

    def keep(self, positions: Indices) -> None:
        """Drop all other names, and number these from 0. Frozen views stay as they are."""
        if len(positions) < self._length:
            before = self.frozen()
            self._length, self._packed, self._unpacked, self._positions = 0, _Packed(), [], {}
            for start in range(0, len(positions), _IN_A_DICT):
                self.extend(before.names_at(positions[start : start + _IN_A_DICT]))

    def extend(self, admitted: list[str]) -> None:
        self._positions.update(zip(admitted, itertools.count(self._length)))
        self._unpacked += admitted
        self._length += len(admitted)
        if len(self._unpacked) > max(_IN_A_DICT, self._length // 16):
            self._packed, self._unpacked = self._packed.plus(self._unpacked), []
            self._positions = dict(itertools.islice(self._positions.items(), _IN_A_DICT))
