"""The pieces of a worker's partial: checking them, and then adding all or none."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES, SideName
from streamsketch.sketch.methods.state import Piece
from streamsketch.sketch.pair import Contents, SketchPair
from streamsketch.sketch.updates import Cells, checked_values, distinct_names, require_finite
from streamsketch.sketch.windows.pair import Addition, Share, WindowedPair
from streamsketch.sketch.windows.window import Window


class Checked(NamedTuple):
    side: SideName
    columns: list[str]
    addition: Cells | SketchPair
    pane: int | None


def preparation(sketch: SketchPair, pieces: list[Checked]) -> Callable[[], None]:
    """This can fail, for a limit or for memory, and changes nothing. The result adds them."""
    for name, side in sketch.sides.items():
        side.reserve([each for one in pieces if one.side == name for each in one.columns])

    def add() -> None:
        for name, _, addition, _ in pieces:
            if isinstance(addition, SketchPair):
                sketch.merge(addition)
            else:
                sketch.sides[name].apply(addition)

    return add


def windowed_preparation(
    sketch: WindowedPair, pieces: list[Checked], theirs: Window, updates: Mapping[int, int]
) -> Callable[[], None]:
    """As `preparation`. A worker knows only its own latest time, so some panes may have gone."""
    theirs.require_sound()
    gone = sum(count for pane, count in updates.items() if pane < sketch.window.first)
    window = sketch.window.joined(replace(theirs, expired=theirs.expired + max(0, gone)))
    additions, shares = list[Addition](), list[Share]()
    for side, columns, addition, pane in pieces:
        if pane is None or not theirs.first <= pane <= theirs.latest:
            raise InputError("a piece is not in a pane of its window")
        if isinstance(addition, SketchPair):
            names = {each: columns if each == side else [] for each in SIDES}
            shares.append(Share(pane, addition.state, addition.rounding, names))
        else:
            times = np.broadcast_to(pane * window.pane, len(addition.keys))
            additions.append((side, replace(addition, times=times), None))
    sketch.require_room(additions, shares, window)
    return partial(sketch.add, additions, shares, window)


def checked_piece(piece: Piece, like: SketchPair) -> Cells | SketchPair:
    """The piece as something to apply to a side, or to merge."""
    names = distinct_names(piece.columns)
    if piece.form == "sketch":
        require_finite(piece.arrays)
        columns = {side: names if side == piece.side else [] for side in SIDES}
        return SketchPair.from_contents(Contents(like.spec, like.limits, columns, (), piece.arrays))
    counts, keys, values = (piece.arrays.get(name) for name in ("counts", "keys", "values"))
    if (
        counts is None
        or keys is None
        or values is None
        or (counts.dtype.str, counts.shape, keys.dtype.str) != ("<u4", (len(names),), "<u8")
        or not keys.shape == values.shape == (counts.sum(),)
    ):
        raise InputError("its counts, keys and values do not fit each other")
    codes = np.repeat(np.arange(len(names)), counts)
    return Cells(keys, names, codes, checked_values(values, like.limits.max_value))
