"""The runs that are held, in shards by key. A shard is a few runs, the oldest first."""

import math
from collections.abc import Iterable

import numpy as np

from streamsketch.sketch.arrays import Words
from streamsketch.sketch.methods.adaptive.merging import merged, packed
from streamsketch.sketch.methods.adaptive.runs import Run

Shard = tuple[Run, ...]

# A merge needs several times its shard's bytes for a moment, so shards stay small.
SHARD_BYTES = 4 << 20
_MAX_SHARDS = 1024
# A run is rewritten only into one that is so many times as large. So a cell moves only a few times.
_GROWTH = 4
_MAX_RUNS = 32


def shard_edges(memory: int, panes: int = 1) -> Words:
    """The first key of each shard but the first."""
    # A pane usually has a small share of the memory, but may have all of it.
    shard_bytes = SHARD_BYTES * min(8, math.ceil(panes / 4))
    count = min(_MAX_SHARDS, math.ceil(memory / shard_bytes))
    return np.array([2**64 * number // count for number in range(1, count)], np.uint64)


class Store:
    def __init__(self, edges: Words) -> None:
        self.edges = edges
        self.shards: list[Shard] = [()] * (len(edges) + 1)
        self.nbytes = 0

    @property
    def runs(self) -> list[Run]:
        return [run for shard in self.shards for run in shard]

    def shard_of(self, key: np.uint64) -> int:
        return int(self.edges.searchsorted(key, "right"))

    def add(self, wide: Run) -> None:
        for number, piece in enumerate(wide.split(self.edges)):
            if len(piece.keys):
                runs = (*self.shards[number], packed(piece))
                self.replace(number, _with_small_runs_merged(runs))

    def put_back(self, run: Run) -> None:
        """A stored run stays as it is, unless it was stored with other shards."""
        number = self.shard_of(run.keys[0])
        if number == self.shard_of(run.keys[-1]) and len(self.shards[number]) < _MAX_RUNS:
            self.replace(number, (*self.shards[number], run))
        else:
            self.add(Run.widened([run]))

    def replace(self, number: int, runs: Iterable[Run]) -> None:
        before = self.shards[number]
        after = tuple(run for run in runs if len(run.keys))
        # Most of a shard's runs stay, and summing them again would cost more than a small merge.
        same = 0
        while same < min(len(before), len(after)) and before[same] is after[same]:
            same += 1
        self.nbytes += sum(run.nbytes for run in after[same:])
        self.nbytes -= sum(run.nbytes for run in before[same:])
        self.shards[number] = after

    def is_compact(self, number: int) -> bool:
        """Whether merging the shard would change nothing."""
        runs = self.shards[number]
        return len(runs) <= 1 and all(run.values.all() for run in runs)

    def compact(self, number: int) -> None:
        if not self.is_compact(number):
            self.replace(number, [packed(merged(self.shards[number]))])

    def clear_rows(self, keys: Words, side: int) -> None:
        """The keys ascend."""
        for number, own in enumerate(np.split(keys, keys.searchsorted(self.edges))):
            if len(own):
                self.replace(number, [run.cleared(own, side) for run in self.shards[number]])

    def remove(self, keys: Words) -> Run:
        """Take out all parts of these keys, and return them."""
        removed = []
        for number in sorted(set(map(self.shard_of, keys))):
            run = merged(self.shards[number])
            is_removed = np.isin(run.keys, keys)
            removed.append(run.with_parts(is_removed))
            self.replace(number, [packed(run.with_parts(~is_removed))])
        return Run.widened(removed)


def _with_small_runs_merged(runs: Shard) -> Shard:
    first = 0 if len(runs) > _MAX_RUNS else _first_to_merge(runs)
    if first == len(runs):
        return runs
    return (*runs[:first], packed(merged(runs[first:])))


def _first_to_merge(runs: Shard) -> int:
    """The oldest run that would grow enough if all later ones were merged into it."""
    first = len(runs)
    cells = 0
    for number in reversed(range(len(runs))):
        own = len(runs[number].codes)
        cells += own
        if cells >= _GROWTH * own:
            first = number
    return first
