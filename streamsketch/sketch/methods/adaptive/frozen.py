"""A holder at one moment, or a sum of several."""

import numpy as np

from streamsketch.sketch.arrays import Arrays, SideName, Words
from streamsketch.sketch.methods.adaptive import stored
from streamsketch.sketch.methods.adaptive.depths import MAX_DEPTH, is_under, lifted
from streamsketch.sketch.methods.adaptive.reading import Reading
from streamsketch.sketch.methods.adaptive.sampler import Sampling, fullness_of
from streamsketch.sketch.methods.adaptive.store import Store
from streamsketch.sketch.methods.adaptive.stored import Held
from streamsketch.sketch.methods.sampled import Sampled
from streamsketch.sketch.methods.state import FrozenState, Fullness, HeldRow

_HALF = np.uint64(32)


class FrozenAdaptive(FrozenState):
    def __init__(
        self, held: Held, store: Store, widths: dict[SideName, int], still_heavy: Words
    ) -> None:
        """`still_heavy` has the keys above θ that have lost nothing."""
        self.held = held
        self.still_heavy = still_heavy
        self._reading = Reading(
            tuple(store.shards), store.edges, held.waiting, held.sampling, widths, still_heavy
        )

    @property
    def fullness(self) -> Fullness:
        return fullness_of(self.held.sampling)

    def factors(self, left: SideName, right: SideName) -> Sampled:
        return Sampled.of(self._reading, left, right)

    def whole_row(self, side: SideName, word: np.uint64) -> HeldRow | None:
        """Only a key under θ is certain. A heavy key may have lost cells while it was lighter."""
        key = np.array([(word << _HALF) | (word >> _HALF)])
        sampling = self.held.sampling
        if sampling is not None:
            is_sampled = sampling.depth < MAX_DEPTH and is_under(key, sampling.depth).item()
            if not is_sampled or key[0] in sampling.omitted_keys:
                return None
        return self._reading.row(side, key)

    def arrays(self) -> Arrays:
        return stored.as_arrays(self.held, 2 * max(self._reading.widths.values()))


def heavy_from_the_start(sampling: Sampling | None) -> Words:
    """The keys that have been heavy since exactness ended."""
    if sampling is None or sampling.weigher is None:
        return np.empty(0, np.uint64)
    keys = sampling.weigher.first_heavy
    return keys[is_under(keys, lifted(sampling.depth, sampling.weigher.boosts(keys)))]
