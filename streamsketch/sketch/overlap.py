"""How many keys two sides share, from the keys of each that have the smallest hashes."""

from dataclasses import dataclass

import numpy as np

from streamsketch.sketch.arrays import Words, changes
from streamsketch.sketch.hashing import GAMMA, mix

_ALL = 2**64 - 1
_ALMOST_NONE = 0.05
# If half the keys are shared, this many all miss once in a million times.
_FEWEST_TO_JUDGE = 20


class KeySample:
    """Every distinct key whose hash is at most `threshold`, which falls to keep `capacity` keys."""

    def __init__(self, capacity: int = 1 << 17) -> None:
        self._capacity = capacity
        self._parts: list[Words] = [np.empty(0, np.uint64)]
        self._held = 0
        self.threshold = _ALL

    def add(self, fingerprints: Words) -> None:
        hashes = mix(fingerprints + GAMMA)
        self._parts.append(hashes[hashes <= self.threshold])
        self._held += len(self._parts[-1]) + 100  # an array's own weight
        if self._held > 2 * self._capacity:
            self.hashes()

    def hashes(self) -> Words:
        hashes = np.sort(np.concatenate(self._parts))
        hashes = hashes[changes(hashes)]
        if len(hashes) > self._capacity:
            hashes = hashes[: self._capacity].copy()
            self.threshold = int(hashes[-1])
        self._parts, self._held = [hashes], len(hashes)
        return hashes


@dataclass(frozen=True)
class Overlap:
    """Counts of distinct keys, which are estimates unless `exact`."""

    a: int
    b: int
    shared: int
    exact: bool

    @property
    def almost_none(self) -> bool:
        return self.shared < _ALMOST_NONE * min(self.a, self.b)


def overlap(a: KeySample, b: KeySample) -> Overlap | None:
    """None if one side has so few keys beside the other's that the samples cannot tell."""
    left, right = a.hashes(), b.hashes()
    threshold = min(a.threshold, b.threshold)
    comparable = min(int(np.count_nonzero(hashes <= threshold)) for hashes in (left, right))
    if threshold < _ALL and comparable < _FEWEST_TO_JUDGE:
        return None
    in_a, in_b = round(len(left) * _ALL / a.threshold), round(len(right) * _ALL / b.threshold)
    shared = len(np.intersect1d(left, right, assume_unique=True)) / max(1, comparable)
    return Overlap(in_a, in_b, round(shared * min(in_a, in_b)), threshold == _ALL)
