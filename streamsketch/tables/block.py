"""What each format's reader hands on: some rows, field by field, as the file spells them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

# Text, numbers, booleans, None, and whatever else a typed format holds. Dates are ISO text.
Column: TypeAlias = Sequence[Any] | NDArray[Any]


@dataclass(frozen=True)
class Block:
    """`columns[j][i]` is field `names[j]` on line `lines[i]`. A name may be empty, or repeat."""

    lines: Sequence[int]
    names: Sequence[str]
    columns: Sequence[Column]


class CellError(Exception):
    """A cell cannot be read. The reader adds the file, the line and the field."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


def is_text(cells: Column) -> bool:
    """Only then can cells be told apart as keys of a dict, where True, 1 and 1.0 are one."""
    try:
        "".join(cells)  # several times quicker than asking each for its type
    except TypeError:
        return False
    return True
