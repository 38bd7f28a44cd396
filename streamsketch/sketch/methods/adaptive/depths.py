"""Thresholds. One is stored as its depth d, and is about 2^(−d/8)."""

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import Flags, Words

STEPS_PER_HALVING = 8
MAX_DEPTH = 255
# Each threshold times 2³², to compare with the low half of a key.
LIMITS = np.round(2 ** (32 - np.arange(MAX_DEPTH + 1) / STEPS_PER_HALVING)).astype(np.int64)
THRESHOLDS = LIMITS / 2.0**32


def depth_of(rate: float) -> int:
    """Of the lowest threshold that is not under this rate."""
    return int(np.sum(rate <= THRESHOLDS[1:]))


def lifted(depth: int, boosts: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The depths of min(1, θ·w)."""
    return np.maximum(boosts, depth) - boosts


def is_under(keys: Words, depths: NDArray[np.integer] | int) -> Flags:
    """Whether u < t."""
    under: Flags = keys.astype(np.uint32) < LIMITS.take(depths)
    return under
