"""Checking a piece of a worker's partial, before any of it is applied."""

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES
from streamsketch.sketch.methods.state import Piece
from streamsketch.sketch.pair import Contents, SketchPair
from streamsketch.sketch.updates import Cells, checked_values, distinct_names, require_finite


def checked_piece(piece: Piece, like: SketchPair) -> Cells | SketchPair:
    """The piece as something to apply to a side, or to merge."""
    names = distinct_names(piece.columns)
    if piece.form == "sketch":
        require_finite(piece.arrays)
        columns = {side: names if side == piece.side else [] for side in SIDES}
        return like.from_contents(Contents(like.spec, like.limits, columns, (), piece.arrays))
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
