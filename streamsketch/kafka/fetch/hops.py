"""The one loop over records that numpy cannot do: each one's length tells where the next begins."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from streamsketch.sketch.arrays import Indices
from streamsketch.sketch.methods import kernels

# Compiling saves as much time on a record as on this many cells.
_WORTH_A_CELL = 16


def record_edges(data: bytes, count: int) -> Indices | None:
    """Where each record's fields begin, and where it ends, in turns. None if they do not fit."""
    if compiled := _compiled(kernels.compiled_for(_WORTH_A_CELL * count)):
        edges: Any = np.empty(2 * count, np.intp)
        fits = compiled(np.frombuffer(data, np.uint8), edges)
    else:
        fits = _hop(data, edges := [0] * (2 * count))
    return np.array(edges, np.intp, copy=None) if fits else None


def _hop(data: Any, edges: Any) -> bool:
    at, size = 0, len(data)
    for number in range(0, len(edges), 2):
        if at + 2 >= size:
            return False
        length = data[at] + 0  # as a wide integer, for numba
        if length < 128:
            at += 1
        elif data[at + 1] < 128:
            length += (data[at + 1] << 7) - 128
            at += 2
        else:
            length, shift = 0, 0
            while shift < 35 and at < size:
                length += (data[at] & 127) << shift
                shift += 7
                at += 1
                if data[at - 1] < 128:
                    break
        if length & 1:  # negative
            return False
        edges[number] = at
        at += length >> 1
        edges[number + 1] = at
    return bool(at == size)


@cache
def _compiled(module: Any) -> Callable[[Any, Indices], bool] | None:
    if module is None:
        return None
    from numba import types

    from streamsketch.compiling import kernel, reads, writes

    return kernel(reads(types.uint8), writes(types.intp))(_hop)
