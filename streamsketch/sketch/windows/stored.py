"""Panes as named arrays. For each live pane N that has had an update:

pane.N.a_positions, pane.N.b_positions      uint32      its columns' places in the header's lists
pane.N.…                                    the method's arrays, and those of rounding.py
"""

import re
from collections.abc import Callable, Mapping

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES, Arrays, SideName
from streamsketch.sketch.methods.state import State
from streamsketch.sketch.windows.pane import Pane
from streamsketch.sketch.windows.window import Window

_NAME = re.compile(r"pane\.(0|-?[1-9][0-9]{0,18})\.(.+)")


def as_arrays(panes: Mapping[int, Pane[State]]) -> Arrays:
    arrays: Arrays = {}
    for number, pane in sorted(panes.items()):
        own = pane.state.arrays()
        for side, positions in pane.columns.items():
            own |= pane.rounding[side].arrays(np.arange(len(positions)))
            own[f"{side}_positions"] = positions.astype(np.uint32)
        arrays |= {f"pane.{number}.{name}": array for name, array in own.items()}
    return arrays


def from_arrays(
    arrays: Arrays, widths: dict[SideName, int], window: Window, new_state: Callable[[], State]
) -> dict[int, Pane[State]]:
    grouped: dict[int, Arrays] = {}
    for name, array in arrays.items():
        found = _NAME.fullmatch(name)
        if not found or not window.first <= int(found[1]) <= window.latest:
            raise InputError(f"array {name!r:.80} is not part of a live pane")
        grouped.setdefault(int(found[1]), {})[found[2]] = array
    panes = {number: _restored(own, widths, new_state()) for number, own in grouped.items()}
    for side, width in widths.items():
        used = [pane.columns[side] for pane in panes.values()]
        if len(np.unique(np.concatenate([np.empty(0, np.intp), *used]))) != width:
            raise InputError(f"{side.upper()} has a column that is in no pane")
    return panes


def _restored(arrays: Arrays, widths: dict[SideName, int], state: State) -> Pane[State]:
    pane = Pane(state)
    for side in SIDES:
        at = arrays.pop(f"{side}_positions", None)
        if (
            at is None
            or (at.dtype.str, at.ndim) != ("<u4", 1)
            or len(np.unique(at)) < len(at)
            or np.any(at >= widths[side])
        ):
            raise InputError(f"a pane's columns are not among those of {side.upper()}")
        pane.columns[side] = at.astype(np.intp)
        pane.rounding[side].take(arrays, np.arange(len(at)), len(at))
    state.restore(arrays, {side: len(at) for side, at in pane.columns.items()})
    return pane
