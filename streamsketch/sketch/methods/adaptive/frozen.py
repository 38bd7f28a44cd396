"""A holder at one moment, or a sum of several."""

import numpy as np

from streamsketch.sketch.arrays import Arrays, SideName, Words
from streamsketch.sketch.methods.adaptive import stored
from streamsketch.sketch.methods.adaptive.depths import is_under, lifted
from streamsketch.sketch.methods.adaptive.reading import Reading
from streamsketch.sketch.methods.adaptive.sampler import Sampling, fullness_of
from streamsketch.sketch.methods.adaptive.store import Store
from streamsketch.sketch.methods.adaptive.stored import Held
from streamsketch.sketch.methods.sampled import Sampled
from streamsketch.sketch.methods.state import FrozenState, Fullness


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

    def arrays(self) -> Arrays:
        return stored.as_arrays(self.held, 2 * max(self._reading.widths.values()))


def heavy_from_the_start(sampling: Sampling | None) -> Words:
    """The keys that have been heavy since exactness ended."""
    if sampling is None or sampling.weigher is None:
        return np.empty(0, np.uint64)
    keys = sampling.weigher.first_heavy
    return keys[is_under(keys, lifted(sampling.depth, sampling.weigher.boosts(keys)))]
