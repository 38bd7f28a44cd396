"""What each format's reader hands on: some rows, field by field, as the file spells them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import Indices

# Text, numbers, booleans, None, and whatever else a typed format holds. Dates are ISO text.
Cells: TypeAlias = Sequence[Any] | NDArray[Any]


class Texts(Sequence[Any]):
    """An Arrow array of valid text and nulls, which become Python's objects only on demand."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._objects)

    def __getitem__(self, index: Any) -> Any:
        return self._objects[index]

    @cached_property
    def _objects(self) -> list[Any]:
        objects: list[Any] = self.array.to_pylist()
        return objects


class Column(NamedTuple):
    """Row i holds `cells[codes[i]]`, so that a cell that repeats is read once."""

    cells: Cells
    codes: Indices

    @classmethod
    def of(cls, cells: Cells) -> "Column":
        if isinstance(cells, np.ndarray) or not is_text(cells):
            return cls(cells, np.arange(len(cells)))
        numbering: dict[str, int] = defaultdict(itertools.count().__next__)
        codes = np.fromiter(map(numbering.__getitem__, cells), np.intp, len(cells))
        return cls([*numbering], codes)


@dataclass(frozen=True)
class Block:
    """`column(j)` is field `names[j]` on each of the `lines`. A name may be empty, or repeat."""

    lines: Sequence[int]
    names: Sequence[str]
    column: Callable[[int], Column]

    @classmethod
    def of(cls, lines: Sequence[int], names: Sequence[str], columns: Sequence[Cells]) -> "Block":
        return cls(lines, names, lambda position: Column.of(columns[position]))


class CellError(Exception):
    """A cell cannot be read. The reader adds the file, the line and the field."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


def is_text(cells: Cells) -> bool:
    """Only then can cells be told apart as keys of a dict, where True, 1 and 1.0 are one."""
    try:
        "".join(cells)  # several times quicker than asking each for its type
    except TypeError:
        return False
    return True
