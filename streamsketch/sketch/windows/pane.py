"""One pane: a method's state for the columns that had an update in it."""

import copy
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import SIDES, Indices, SideName, padded
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.methods.state import Sink
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.side import write
from streamsketch.sketch.updates import Cells, Update

_Sink = TypeVar("_Sink", bound=Sink)


class Pane(Generic[_Sink]):
    """It numbers its own columns. `columns` has each one's position among the window's."""

    def __init__(self, state: _Sink) -> None:
        self.state = state
        self.rounding = {side: Rounding(side) for side in SIDES}
        self.columns: dict[SideName, Indices] = dict.fromkeys(SIDES, np.empty(0, np.intp))
        self.updates = 0
        # Replaced at every change, so that sums can be kept.
        self.version = object()
        self._own: dict[SideName, NDArray[np.int32]] = {}

    def copied(self, state: _Sink) -> Self:
        twin = copy.copy(self)
        vars(twin).update(state=state, rounding=copy.deepcopy(self.rounding), _own={})
        return twin

    def renumber(self, new_positions: dict[SideName, Indices]) -> None:
        self.columns = {side: new_positions[side][at] for side, at in self.columns.items()}
        self._own, self.version = {}, object()

    def find(self, side: SideName, positions: Indices) -> Indices:
        """This pane's numbers for these columns of the window, or −1."""
        width = int(positions.max(initial=0)) + 1
        if side not in self._own:  # each number plus 1
            own = self._own[side] = np.zeros(self.columns[side].max(initial=0) + 1, np.int32)
            own[self.columns[side]] = np.arange(1, len(self.columns[side]) + 1)
        self._own[side] = own = padded(self._own[side][None], width)[0]
        return np.where(positions < 0, 0, own.take(positions)).astype(np.intp) - 1

    def adopt(self, side: SideName, positions: Indices, limit: int) -> Indices:
        """As `find`, once the pane has them all."""
        found = self.find(side, positions)
        if len(new := np.unique(positions[found < 0])):
            width = len(self.columns[side]) + len(new)
            self.state.reserve(side, width, limit)
            self.state.widen(side, width)
            self._own[side][new] = np.arange(width - len(new), width) + 1
            self.columns = self.columns | {side: np.append(self.columns[side], new)}
            found = self.find(side, positions)
        return found

    def add(self, side: SideName, update: Update, positions: Indices, limit: int) -> Indices:
        """`positions` are those of the update's names. The result is the columns that are new."""
        own, known = self.find(side, positions), len(self.columns[side])
        if own.min() < 0:
            used = used_names(update)
            own[used] = self.adopt(side, positions[used], limit)
        write(self.state, self.rounding[side], side, len(self.columns[side]), update, own)
        self.updates += update.values.size
        return self.columns[side][known:]


class PaneIndex(ColumnIndex):
    """A pane's names, only to be read."""

    def __init__(self, pane: Pane[_Sink], live: ColumnIndex) -> None:
        super().__init__(live.side, live.limit, "")
        self._pane, self._live, self._length = pane, live, len(pane.columns[live.side])

    def names_at(self, positions: Indices) -> list[str]:
        return self._live.names_at(self._pane.columns[self.side][positions])

    def find(self, names: Sequence[str]) -> Indices:
        return self._pane.find(self.side, self._live.find(names))


def used_names(update: Update) -> Indices:
    if not isinstance(update, Cells):
        return np.arange(len(update.names) if len(update.keys) else 0)
    used = np.zeros(len(update.names), bool)
    used[update.codes] = True
    return np.flatnonzero(used)
