"""The numbering of the column names that a side has met, in about 20 bytes beside each name."""

import copy
import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError, UnknownColumnError, show, suggest
from streamsketch.sketch.arrays import Indices, SideName, padded
from streamsketch.sketch.columns import Numerals, names_at

# A dict is faster, but takes over 100 bytes for a name. Common names tend to arrive first.
_IN_A_DICT = 1 << 16
_MAX_SUGGESTED_FROM = 20_000
# Names that came as integers are also found in a table, if they are under this.
_MOST_NUMBERED = 1 << 22
_MOST_UNSPELLED = 256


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
        self._clear()

    def _clear(self) -> None:
        self._length = 0
        self._packed = _Packed()
        self._unpacked: list[str] = []
        self._positions: dict[str, int] = {}  # of the first names, and of the unpacked ones
        # By integer: its name's position plus 1, or 0 if the table does not have it.
        self._by_number = np.zeros(0, np.int32)
        self._numbered = 0
        # The latest names, if they came as integers. They are spelled when text is first needed.
        self._unspelled: tuple[Indices, ...] = ()

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return bool(self.find([name])[0] >= 0)

    @property
    def names(self) -> list[str]:
        return self.names_at(np.arange(self._length))

    def names_at(self, positions: Indices) -> list[str]:
        self._spell()
        packed = len(self._packed.order)
        early = positions < packed
        sources = (
            map(self._unpacked.__getitem__, (positions[~early] - packed).tolist()),
            iter(self._packed.names_at(positions[early])),
        )
        return list(map(next, map(sources.__getitem__, early.tolist())))

    def frozen(self) -> Self:
        """A view of the names so far. Another thread may read it while this index grows."""
        self._spell()
        return copy.copy(self)

    def find(self, names: Sequence[str]) -> Indices:
        """Each name's position, or −1."""
        if isinstance(names, Numerals) and names.numbers.max(initial=0) < _MOST_NUMBERED:
            return self._find_numbers(names.numbers)
        return self._find_texts(names if isinstance(names, list) else list(names))

    def _find_numbers(self, numbers: Indices) -> Indices:
        self._by_number = padded(self._by_number, int(numbers.max(initial=0)) + 1)
        found = np.subtract(self._by_number.take(numbers), 1, dtype=np.intp)
        if self._numbered < self._length:  # some names came as text
            missing = np.flatnonzero(found < 0)
            found[missing] = self._find_texts(list(Numerals(numbers[missing])))
            known = missing[found[missing] >= 0]
            self._note_numbers(numbers[known], found[known])
        return found

    def _note_numbers(self, numbers: Indices, positions: Indices) -> None:
        if numbers.max(initial=0) < _MOST_NUMBERED:
            self._by_number = padded(self._by_number, int(numbers.max(initial=0)) + 1)
            self._by_number[numbers] = positions + 1
            self._numbered += len(numbers)

    def _find_texts(self, names: list[str]) -> Indices:
        self._spell()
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
    ) -> Sequence[str]:
        """The names that are new, if they fit beside those promised a place. Changes nothing.

        `found` spares the search, if the caller has what `find` gave.
        """
        unknown: Iterable[str]
        if found is None and not (self._packed.text or self._unspelled):
            unknown = itertools.filterfalse(self._positions.__contains__, names)
        else:
            found = self.find(names) if found is None else found
            unknown = names_at(names, np.flatnonzero(found < 0))
        new: Sequence[str]
        if isinstance(unknown, Numerals) and not promised:
            new = unknown
        else:
            new = [name for name in dict.fromkeys(unknown) if name not in promised]
        self.require_room(new, self._length + len(promised))
        return new

    def require_room(self, new: Sequence[str], taken: int) -> None:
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
            self._clear()
            for start in range(0, len(positions), _IN_A_DICT):
                self.extend(before.names_at(positions[start : start + _IN_A_DICT]))

    def extend(self, admitted: Sequence[str]) -> None:
        if isinstance(admitted, Numerals):
            self._note_numbers(admitted.numbers, self._length + np.arange(len(admitted)))
            self._unspelled += (admitted.numbers,)
            if len(self._unspelled) > _MOST_UNSPELLED:
                self._unspelled = (np.concatenate(self._unspelled),)
        else:
            self._spell()
            self._append_texts(admitted)
        self._length += len(admitted)

    def _spell(self) -> None:
        if self._unspelled:
            numbers = np.concatenate(self._unspelled)
            self._unspelled = ()
            self._append_texts(list(Numerals(numbers)))

    def _append_texts(self, names: Sequence[str]) -> None:
        first = len(self._packed.order) + len(self._unpacked)
        self._unpacked += names
        is_due = len(self._unpacked) > max(_IN_A_DICT, (first + len(names)) // 16)
        in_the_dict = names[: max(0, _IN_A_DICT - first)] if is_due else names
        self._positions.update(zip(in_the_dict, itertools.count(first)))
        if is_due:
            self._packed = self._packed.plus(self._unpacked)
            self._unpacked = []
            self._positions = dict(itertools.islice(self._positions.items(), _IN_A_DICT))
