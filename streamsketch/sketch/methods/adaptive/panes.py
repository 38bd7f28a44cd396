"""Panes that share one memory.

When they do not fit, the largest gives way first. So a burst is sampled while its neighbours stay
exact, and every new pane begins exact.
"""

from collections.abc import Callable, Mapping

from streamsketch.sketch.methods.adaptive.holder import Holder
from streamsketch.sketch.methods.adaptive.sweeper import FULL
from streamsketch.sketch.methods.adaptive.waiting import waiting_room

# What the largest pane keeps of its bytes, each time that it gives way.
_KEPT = 7 / 8

_Panes = Mapping[int, Holder]


def share_memory(panes: _Panes, memory: int) -> set[int]:
    """The panes that changed."""
    changed = set[int]()
    while _total(panes, _waiting_bytes) > waiting_room(memory):
        number = _largest(panes, _waiting_bytes)
        panes[number].sort_in()
        changed.add(number)
    room = memory - waiting_room(memory)
    if _total(panes, _sorted_bytes) <= room:
        return changed
    # What cancels may spare a pane the end of exactness.
    for number, pane in panes.items():
        if pane.sampler.is_exact and pane.store.compact():
            changed.add(number)
    while _total(panes, _sorted_bytes) > FULL * room:
        number = _largest(panes, _sorted_bytes)
        panes[number].sweeper.fit(int(_KEPT * panes[number].sorted_bytes))
        changed.add(number)
    return changed


def _waiting_bytes(pane: Holder) -> int:
    return pane.waiting.nbytes


def _sorted_bytes(pane: Holder) -> int:
    return pane.sorted_bytes


def _total(panes: _Panes, size: Callable[[Holder], int]) -> int:
    return sum(map(size, panes.values()))


def _largest(panes: _Panes, size: Callable[[Holder], int]) -> int:
    """Of equal ones, the oldest."""
    return max(sorted(panes), key=lambda number: size(panes[number]))
