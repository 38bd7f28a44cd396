"""Finding the narrowest types that hold a wide run."""

from typing import Any

import numpy as np
from numba import types

from streamsketch.compiling import helper, kernel, of_vectors, reads
from streamsketch.sketch.arrays import Codes, Floats
from streamsketch.sketch.methods.adaptive.runs import WIDE_TYPES, Run

_RUN = of_vectors(Run, WIDE_TYPES)


@helper
def _largest(numbers: Codes) -> Any:
    largest = np.uint32(0)
    for at in range(len(numbers)):
        largest = max(largest, numbers[at])
    return largest


@kernel(_RUN)
def extremes(run: Run) -> tuple[int, int]:
    """Its largest count and its largest code."""
    return _largest(run.counts), _largest(run.codes)


@kernel(reads(types.float64), types.float64, types.float64)
def are_whole_within(values: Floats, least: float, most: float) -> bool:
    misfits = 0
    for at in range(len(values)):
        value = values[at]
        misfits += (value != np.rint(value)) | (value < least) | (value > most)
    return misfits == 0


@kernel(reads(types.float64))
def are_single(values: Floats) -> bool:
    """Whether float32 holds them all."""
    misfits = 0
    for at in range(len(values)):
        misfits += values[at] != np.float32(values[at])
    return misfits == 0
