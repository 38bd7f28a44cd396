"""One pane's cells, within a memory. Updates wait, and are then weighed, sorted and stored."""

from collections.abc import Iterator

import numpy as np

from streamsketch.sketch.arrays import SIDES, Codes, Floats, Indices, SideName, Words, plain
from streamsketch.sketch.hashing import streams
from streamsketch.sketch.methods.adaptive import kernels
from streamsketch.sketch.methods.adaptive.runs import Arrivals, Run, codes_of
from streamsketch.sketch.methods.adaptive.sampler import Sampler
from streamsketch.sketch.methods.adaptive.store import SHARD_BYTES, Store, shard_edges
from streamsketch.sketch.methods.adaptive.stored import Held
from streamsketch.sketch.methods.adaptive.sweeper import Sweeper
from streamsketch.sketch.methods.adaptive.waiting import Waiting, waiting_room
from streamsketch.sketch.methods.adaptive.weights import counters_for

CELLS_PER_CALL = 1 << 18


class Holder:
    def __init__(self, seed: int, memory: int, panes: int = 1) -> None:
        """The memory is that of so many panes together."""
        self.widths: dict[SideName, int] = dict.fromkeys(SIDES, 0)
        self.waiting = Waiting()
        self.store = Store(shard_edges(memory, panes))
        self.sampler = Sampler(self.store, counters_for(memory // panes))
        self._waiting_room = waiting_room(memory)
        self.sweeper = Sweeper(self.store, self.sampler, memory - self._waiting_room)
        self._stream = streams(seed, 1)[0]

    @property
    def sorted_bytes(self) -> int:
        """Of all but the updates that wait."""
        return self.store.nbytes + self.sampler.nbytes

    def widen(self, side: SideName, width: int) -> None:
        self.widths = self.widths | {side: width}
        self.sampler.widen(2 * max(self.widths.values()))

    def add_cells(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        self._wait(Arrivals(self._hashed(keys), codes_of(side, columns), values))

    def clear_rows(self, side: SideName, keys: Words) -> None:
        """Subtracting instead would leave rounding behind, and a bias if weights have changed."""
        ascending = np.unique(self._hashed(keys))
        self.store.clear_rows(ascending, SIDES.index(side))
        self.waiting.clear_rows(ascending, SIDES.index(side))

    def sort_in(self) -> None:
        self._hold(self.sampler.sample(self.waiting.take()))

    def held(self) -> Held:
        """This moment. Later updates leave it alone."""
        return Held(self.store.runs, self.waiting.cells, self.sampler.frozen(), self.sweeper.sweep)

    def restore(self, held: Held) -> None:
        """With the same memory, it then goes on exactly as the one that was stored."""
        if held.sampling is not None:
            self.sampler.add(held.sampling, np.arange(2 * max(self.widths.values())))
        for run in held.runs:
            self.store.put_back(run)
        self.sweeper.resume(held.sweep)
        self.sweeper.fit()
        self._wait(held.waiting)

    def merge(self, held: Held, codes: Codes) -> None:
        """`codes` are this one's for the other's."""
        if held.sampling is not None:
            self.sampler.add(held.sampling, codes)
        for runs in _in_groups(held.runs):
            parts = Run.widened([run._replace(codes=codes.take(run.codes)) for run in runs])
            if held.sampling is None and not self.sampler.is_exact:
                parts = self.sampler.sample(parts.as_arrivals())
            self._hold(parts)
        self._wait(held.waiting._replace(codes=codes.take(held.waiting.codes)))
        self.sweeper.fit()

    def _hashed(self, fingerprints: Words) -> Words:
        keys = np.empty(len(fingerprints), np.uint64)
        kernels.storing.hash_keys(plain(fingerprints), self._stream, keys)
        return keys

    def _wait(self, cells: Arrivals) -> None:
        self.waiting.append(cells)
        if self.waiting.nbytes > self._waiting_room:
            self.sort_in()

    def _hold(self, parts: Run) -> None:
        self.store.add(self.sampler.without_omitted(parts))
        self.sweeper.fit()


def _in_groups(runs: list[Run]) -> Iterator[list[Run]]:
    """Each of about a shard's bytes, as each run that is taken in has a fixed cost."""
    group: list[Run] = []
    nbytes = 0
    for run in runs:
        group.append(run)
        nbytes += run.nbytes
        if nbytes >= SHARD_BYTES:
            yield group
            group = []
            nbytes = 0
    if group:
        yield group
