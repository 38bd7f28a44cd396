"""Which keys are heavy: those that sent far more, or far larger values, than a typical key.

Each update scores the square of its size over its column's typical size. A Count-Min table adds up
each key's scores. It sees every update, held or not, and its places do not depend on u. So neither
do the weights, and a poor weight costs accuracy but never adds a bias.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.sketch.arrays import Arrays, Codes, Floats, Words, padded
from streamsketch.sketch.hashing import GAMMA, mix
from streamsketch.sketch.methods.adaptive.runs import MAX_DEPTH, STEPS_PER_HALVING

_MEMORY_SHARE = 32
_MOST_COUNTERS = 1 << 21
_MOST_NOTED = 4096
# A key's weight is its score over this share of a typical key's, rounded down to a power of 2.
_ALLOWANCE = 0.5
# A rare column's typical size leans on its side's, as if it had had this many such updates.
_PRIOR_UPDATES = 4
# Single precision stops counting at 2²⁴, so counters and means are cut back well before.
_FULL = float(1 << 20)


def counters_for(memory: int) -> int:
    """For each of the table's two rows."""
    return min(_MOST_COUNTERS, 1 << (memory // _MEMORY_SHARE // 8).bit_length() - 1)


def logarithms(values: NDArray[Any]) -> NDArray[np.float32]:
    logs: NDArray[np.float32] = np.log2(np.abs(values, dtype=np.float64)).astype(np.float32)
    return logs


class Weigher:
    def __init__(self, counters: int) -> None:
        self.table = np.zeros((2, counters), np.float32)
        # By code: the updates seen, and the sum of the logarithms of their sizes.
        self.sizes = np.zeros((2, 0), np.float32)
        self.side_sizes = np.zeros((2, 2))
        # The heaviest keys when exactness ended. While they stay heavy, they have lost nothing.
        self.first_heavy = np.empty(0, np.uint64)

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.first_heavy.nbytes

    def arrays(self) -> Arrays:
        sizes: Arrays = {"sizes": self.sizes, "side_sizes": self.side_sizes}
        return {"key_scores": self.table, "first_heavy": self.first_heavy, **sizes}

    def widen(self, codes: int) -> None:
        self.sizes = padded(self.sizes, codes)

    def add(self, other: "Weigher", codes: Codes) -> None:
        """`codes` are this one's for the other's first codes."""
        both = np.intersect1d(self.first_heavy, other.first_heavy)
        self.note_heaviest(both if self.side_sizes.any() else other.first_heavy)
        self.side_sizes += other.side_sizes
        for mine, theirs in zip(self.sizes, other.sizes, strict=True):
            np.add.at(mine, codes, theirs[: len(codes)])
        # A key's place in a narrower table is its place in a wider one, less the high bits.
        width, their_width = self.table.shape[1], other.table.shape[1]
        folded = other.table.reshape(2, -1, min(width, their_width)).sum(axis=1)
        self.table += np.tile(folded, max(1, width // their_width))

    def measure(self, codes: Codes, values: Floats) -> NDArray[np.float32]:
        """Take note of these updates' sizes, and return their logarithms."""
        logs = logarithms(values)
        seen, sums = self.sizes
        np.add.at(seen, codes, np.float32(1))
        np.add.at(sums, codes, logs)
        of_b = (codes & 1).astype(np.float32)
        in_b = np.array([of_b.sum(), of_b @ logs])
        self.side_sizes += np.column_stack([np.array([len(logs), logs.sum()]) - in_b, in_b])
        return logs

    def score(self, keys: Words, counts: Codes, codes: Codes, logs: NDArray[np.float32]) -> None:
        """Key i sent the next `counts[i]` updates."""
        seen, sums = self.sizes[0].take(codes), self.sizes[1].take(codes)
        if len(full := codes[seen > _FULL]):
            self.sizes[:, np.flatnonzero(np.bincount(full))] /= 2
        priors = _PRIOR_UPDATES * self.side_sizes[1] / np.maximum(1, self.side_sizes[0])
        typical = (sums + priors.astype(np.float32).take(codes & 1)) / (seen + _PRIOR_UPDATES)
        scores = np.exp2(2 * np.clip(logs - typical, -30, 30))
        scores = np.add.reduceat(scores, np.cumsum(counts, dtype=np.intp) - counts)
        for row, places in zip(self.table, self._places(keys), strict=True):
            np.add.at(row, places, scores)
        if (crowd := self._calibrate()[0]) > _FULL:
            np.maximum(self.table - crowd, 0, out=self.table)

    def note_heaviest(self, keys: Words) -> None:
        most = min(_MOST_NOTED, self.table.shape[1] // 4)
        if len(keys) > most:
            keys = keys[np.argpartition(-self._scores(keys), most)[:most]]
        self.first_heavy = np.unique(keys)

    def boosts(self, keys: Words) -> NDArray[np.uint8]:
        """Each key's weight, in steps of depth."""
        crowd, typical = self._calibrate()
        ratios = (self._scores(keys) - crowd) / np.float32(_ALLOWANCE * typical)
        heavy, boosts = np.flatnonzero(ratios > 1), np.zeros(len(keys), np.uint8)
        halvings = np.floor(np.log2(ratios[heavy]))
        boosts[heavy] = np.minimum(STEPS_PER_HALVING * halvings, MAX_DEPTH)
        return boosts

    def _scores(self, keys: Words) -> NDArray[np.float32]:
        first, second = map(np.take, self.table, self._places(keys))
        return np.minimum(first, second)

    def _calibrate(self) -> tuple[np.float32, float]:
        """What other keys add to nearly every counter, and how far a typical one is above that.

        With few keys, the first is 0 and the second is a key's score. With many, the second is the
        table's noise, and only keys that stand clear of that get a weight.
        """
        counters = self.table[0, :2048]
        counters = np.sort(counters if np.count_nonzero(counters) > 63 else self.table[0])
        crowd, used = (
            counters[len(counters) // 4],
            counters[np.searchsorted(counters, 0, "right") :],
        )
        return crowd, max(1.0, float(used[3 * len(used) // 4] - crowd)) if len(used) else 1.0

    def _places(self, keys: Words) -> list[NDArray[np.int64]]:
        bits, mask = mix(keys + GAMMA).view(np.int64), self.table.shape[1] - 1
        return [bits & mask, bits >> 32 & mask]
