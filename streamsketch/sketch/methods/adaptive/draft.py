"""A worker's partial: the parts that pass the servers' thresholds, and counts of what did not."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsketch.sketch.arrays import SIDES, Indices, changes, padded
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.methods.adaptive import stored
from streamsketch.sketch.methods.adaptive.losses import OMITTED, Losses
from streamsketch.sketch.methods.adaptive.runs import THRESHOLDS, Run, added_up, joined, merged
from streamsketch.sketch.methods.adaptive.state import Adaptive
from streamsketch.sketch.methods.state import Draft, Piece
from streamsketch.sketch.spec import Limits, Spec

# A burst should not end exactness here, as only the servers know what it cancels.
_LEAST_MEMORY = 64_000_000
# At most: a cell that is a part of its own, and one column's share of `losses`.
_CELL_BYTES = 8 + 1 + 1 + 4 + 4 + 8
_LOSS_BYTES = 2 * 3 * 8
# A column's losses go out once they have grown by this share, so ever more rarely.
_WORTH_SENDING = 0.25


class AdaptiveDraft(Adaptive, Draft):
    """The weights last from one partial to the next. Its losses are those not yet sent."""

    def __init__(self, spec: Spec, limits: Limits) -> None:
        super().__init__(spec, replace(limits, memory=max(limits.memory, _LEAST_MEMORY)))
        self._sent = Losses()

    def follow(self, rate: float) -> None:
        self._own_tables()
        self._depth = max(self._depth, int(np.sum(rate <= THRESHOLDS[1:])))

    def pieces(self, index: ColumnIndex, new: Indices, room: int) -> Iterator[Piece]:
        self._settle()
        side = SIDES.index(index.side)
        run = joined([run for shard in self._shards for run in shard])
        run = run.with_cells(run.codes & 1 == side)
        order = np.argsort(run.codes, kind="stable")
        columns = (run.codes[order] >> 1).astype(np.intp)
        described = [run.per_cell(each)[order] for each in run[:3]]
        for part, names in _batches(index, columns, _CELL_BYTES, room):
            codes = 2 * (np.cumsum(changes(columns[part])) - 1) + side
            keys, depths, boosts = (each[part] for each in described)
            cells = Run.of_cells(keys, codes, run.values[order[part]])
            yield self._piece(
                index, names, [added_up(cells._replace(depths=depths, boosts=boosts))]
            )
        due = self._due_codes()
        others = np.union1d(due[due & 1 == side] >> 1, np.setdiff1d(new, columns))
        for part, names in _batches(index, others, _LOSS_BYTES, room):
            totals = np.zeros((3, 2 * len(names)))
            if self._losses is not None:
                codes = 2 * others[part] + side
                totals[:, side::2] = self._losses.totals[:, codes] * np.isin(codes, due)
            yield self._piece(index, names, [], Losses(totals))

    def clear(self) -> None:
        self._shards, self._run_bytes = [()] * len(self._shards), 0
        if self._losses is not None:
            due = self._due_codes()
            self._sent.totals[:, due] += self._losses.totals[:, due]
            self._losses.totals[:, due] = 0

    def _settle(self) -> None:
        if self._waiting:
            self._sort_in()
        for number, runs in enumerate(self._shards if self._losses is not None else ()):
            if runs:
                self._replace(number, (self._trimmed(merged(runs), False).packed(),))

    def _due_codes(self) -> Indices:
        if self._losses is None:
            return np.empty(0, np.intp)
        unsent = self._own_tables()[1].totals
        self._sent.totals = padded(self._sent.totals, unsent.shape[1])[:, : unsent.shape[1]]
        grown = (unsent > _WORTH_SENDING * self._sent.totals).any(axis=0)
        return np.flatnonzero(grown | (unsent[OMITTED] > 0))

    def _piece(
        self, index: ColumnIndex, names: list[str], runs: list[Run], losses: Losses | None = None
    ) -> Piece:
        losses = None if self._losses is None else losses or Losses()
        packed = [run.packed() for run in runs if len(run.keys)]
        held = stored.Held(self._depth, packed, [], None, losses, self._omitted_keys)
        return Piece(index.side, names, "sketch", stored.as_arrays(held))


def _batches(
    index: ColumnIndex, columns: Indices, each_bytes: int, room: int
) -> Iterator[tuple[slice, list[str]]]:
    """Stretches of the columns, which ascend and may repeat, with the names in each."""
    firsts = changes(columns)
    names, numbers = index.names_at(columns[firsts]), np.cumsum(firsts) - 1
    sizes = np.full(len(columns), each_bytes)
    sizes[firsts] += 4 * np.fromiter(map(len, names), np.intp, len(names)) + 4 + 8
    starts = np.flatnonzero(changes(np.cumsum(sizes) // room)).tolist()
    for start, stop in itertools.pairwise([*starts, len(columns)]):
        yield slice(start, stop), names[numbers[start] : numbers[stop - 1] + 1]
