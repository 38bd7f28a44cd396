"""The column limit under a window: only columns that stay in the window count against it."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from streamsketch.sketch.arrays import Seconds
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.updates import Update
from streamsketch.sketch.windows.stays import latest_panes_of
from streamsketch.sketch.windows.window import NEVER


class Crowd:
    """One side's columns with each one's latest pane, and those of updates that wait."""

    def __init__(self, index: ColumnIndex, latest_panes: Seconds) -> None:
        self._index, self._held = index, latest_panes
        self._waiting: dict[str, int] = {}
        panes, counts = np.unique(latest_panes[: len(index)], return_counts=True)
        self._by_pane = Counter(dict(zip(panes.tolist(), counts.tolist(), strict=True)))

    def require_room(self, touched: Mapping[str, int], first: int) -> None:
        """For columns with updates in these panes, in a window that begins with pane `first`."""
        before = self._latest(touched)
        new = [name for name, pane in touched.items() if before[name] < first <= pane]
        staying = sum(count for pane, count in self._by_pane.items() if pane >= first)
        self._index.require_room(new, staying)

    def add(self, touched: Mapping[str, int]) -> None:
        for name, before in self._latest(touched).items():
            if (pane := touched[name]) > before:
                self._by_pane[before] -= 1
                self._by_pane[pane] += 1
                self._waiting[name] = pane

    def _latest(self, touched: Mapping[str, int]) -> dict[str, int]:
        found = zip(touched, self._index.find([*touched]).tolist(), strict=True)
        return {
            name: self._waiting.get(name, int(self._held[at]) if at >= 0 else NEVER)
            for name, at in found
        }


def touched_by(update: Update, pane_seconds: int) -> dict[str, int]:
    """Each column's latest pane in an update."""
    latest = latest_panes_of(update, pane_seconds)
    touched: dict[str, int] = {}
    for name, pane in zip(update.names, latest.tolist(), strict=True):
        touched[name] = max(pane, touched.get(name, NEVER))  # 7 and "7" are one name
    return touched
