"""Holding the parts within the memory.

Updates wait as they came, and are then weighed, sorted and cut into shards by key. A shard is a few
runs. When the memory is full, a *sweep* merges and trims one shard after another, each only when
its room is needed. If a sweep leaves too little room, θ falls for the next.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from streamsketch.sketch.arrays import (
    SIDES,
    Arrays,
    Codes,
    Floats,
    Indices,
    SideName,
    Words,
    changes,
    is_among,
)
from streamsketch.sketch.hashing import streams, words
from streamsketch.sketch.methods.adaptive import stored
from streamsketch.sketch.methods.adaptive.losses import Losses
from streamsketch.sketch.methods.adaptive.method import AdaptiveMethod, waiting_room
from streamsketch.sketch.methods.adaptive.reading import Reading
from streamsketch.sketch.methods.adaptive.runs import (
    MAX_DEPTH,
    STEPS_PER_HALVING,
    THRESHOLDS,
    Run,
    added_up,
    is_under,
    joined,
    key_starts,
    lifted,
    merged,
    stored_keys,
)
from streamsketch.sketch.methods.adaptive.stored import Held, Waiting
from streamsketch.sketch.methods.adaptive.weights import Weigher, counters_for, logarithms
from streamsketch.sketch.methods.sampled import Sampled
from streamsketch.sketch.methods.state import Fullness
from streamsketch.sketch.spec import Limits, Spec

# A merge needs several times its shard's bytes for a moment, so shards stay small.
_SHARD_BYTES = 4 << 20
_MAX_SHARDS = 1024
_SHARDS_TO_DRIFT = 16
_RUNS_PER_MERGE = 4
_MAX_WAITING_PARTS = 512
_MAX_OMITTED_KEYS = 64
# θ falls if a sweep leaves more than this of the budget in use.
FULL = 15 / 16
# By 16%. A smaller step would hold a few more keys, and need more sweeps.
_LEAST_STEPS = 2
# Keys above θ may take this much. Past it their weights fall, or they would push out all others.
_HEAVY_SHARE = 7 / 8


@dataclass
class _Sweep:
    shards_left: int = 0
    lowers_weights: bool = False
    # Of the shards that are done:
    nbytes: int = 0
    heavy_bytes: float = 0
    giants: list[int] = field(default_factory=list)


class Adaptive(AdaptiveMethod):
    freezes_in_place = True
    cells_per_call = 1 << 18

    def __init__(self, spec: Spec, limits: Limits, panes: int = 1) -> None:
        super().__init__(spec, limits)
        self.fixed_bytes = memory = limits.memory
        self._stream = streams(spec.seed, 1)[0]
        self._waiting_room = waiting_room(memory)
        self._room = self._whole_room = memory - self._waiting_room
        self._counters = counters_for(memory // panes)
        # A pane usually has a small share of the memory, but may have all of it.
        count = min(_MAX_SHARDS, -(-memory // (_SHARD_BYTES * min(8, -(-panes // 4)))))
        self._shard_edges = np.array([2**64 * n // count for n in range(1, count)], np.uint64)
        self._shards: list[tuple[Run, ...]] = [()] * count
        self._waiting: list[Waiting] = []
        self._run_bytes = self._waiting_bytes = self._depth = 0
        self._widths = dict.fromkeys(SIDES, 0)
        self._sweep = _Sweep()
        # Both are None while every answer is exact.
        self._weigher: Weigher | None = None
        self._losses: Losses | None = None
        self._omitted_keys = np.empty(0, np.uint64)
        self._tables_are_shared = False
        self._reading: Reading | None = None

    @property
    def nbytes(self) -> int:
        return self._run_bytes + self._waiting_bytes + self._table_bytes

    @property
    def fullness(self) -> Fullness:
        rate = float(THRESHOLDS[self._depth])
        return Fullness(self._losses is None, rate, len(self._omitted_keys))

    def widen(self, side: SideName, width: int) -> None:
        if width != self._widths[side]:
            self._widths, self._reading = self._widths | {side: width}, None

    def add_cells(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        codes = (2 * columns + SIDES.index(side)).astype(np.uint32)
        self._wait(Waiting(stored_keys(words(keys, self._stream)), codes, values.copy()))

    def clear_rows(self, side: SideName, keys: Words) -> None:
        """Subtracting instead would leave rounding behind, and a bias if weights have changed."""
        keys, bit = np.unique(stored_keys(words(keys, self._stream))), SIDES.index(side)
        for number, own in enumerate(np.split(keys, keys.searchsorted(self._shard_edges))):
            if len(own):
                self._shards[number] = tuple(run.cleared(own, bit) for run in self._shards[number])
        cells = Waiting.joined(self._waiting)
        kept = (cells.codes & 1 != bit) | ~is_among(cells.keys, keys)
        self._waiting, self._reading = [Waiting(*(each[kept] for each in cells))], None
        self._waiting_bytes = self._waiting[0].nbytes

    def merge(self, other: Self, positions: dict[SideName, Indices]) -> None:
        recoded = np.zeros(2 * max(map(len, positions.values())), np.uint32)
        for number, side in enumerate(SIDES):
            recoded[number::2][: len(positions[side])] = 2 * positions[side] + number
        self._take(other.frozen().held(), recoded)

    def factors(self, left: SideName, right: SideName) -> Sampled:
        if self._reading is None:
            self._reading = self._read(self.held(), self._shards[:], self.still_heavy())
        return Sampled.of(self._reading, left, right)

    def drifting_factors(self, left: SideName, right: SideName) -> Sampled | None:
        """Updates that wait now may be seen twice, so those must be few beside the rest."""
        if self._run_bytes < _SHARDS_TO_DRIFT * _SHARD_BYTES:
            return None
        held = self.held()._replace(runs=[], weigher=None)
        return Sampled.of(self._read(held, self._shards, np.empty(0, np.uint64)), left, right)

    def frozen(self) -> Self:
        """It shares the runs, which never change, and the tables, which are copied on a change."""
        self._tables_are_shared = True
        twin = copy.copy(self)
        vars(twin).update(_shards=self._shards[:], _waiting=self._waiting[:], _sweep=_Sweep())
        return twin

    def held(self) -> Held:
        runs = [run for shard in self._shards for run in shard]
        tables = self._weigher, self._losses, self._omitted_keys
        return Held(self._depth, runs, self._waiting[:], *tables)

    def still_heavy(self) -> Words:
        """Keys that have been heavy since exactness ended, and so have lost nothing."""
        if (weigher := self._weigher) is None:
            return np.empty(0, np.uint64)
        keys = weigher.first_heavy
        return keys[is_under(keys, lifted(self._depth, weigher.boosts(keys)))]

    def arrays(self) -> Arrays:
        return stored.as_arrays(self.held())

    def restore(self, arrays: Arrays, widths: dict[SideName, int]) -> None:
        self._widths = widths
        self._take(stored.from_arrays(arrays, widths), None)

    def _read(self, held: Held, shards: list[tuple[Run, ...]], heavy: Words) -> Reading:
        return Reading(held, shards, self._shard_edges, self._widths, heavy)

    @property
    def _table_bytes(self) -> int:
        return (self._weigher.nbytes if self._weigher else 0) + self._omitted_keys.nbytes

    @property
    def _budget(self) -> int:
        return self._room - self._table_bytes

    def _take(self, held: Held, recoded: Codes | None) -> None:
        """Add another state's contents. `recoded` turns its codes into this one's."""
        self._reading = None
        if held.losses is not None:
            weigher, losses = self._own_tables()
            at = np.arange(2 * max(self._widths.values())) if recoded is None else recoded
            at = at[: held.losses.totals.shape[1]]
            losses.add(held.losses, at)
            if held.weigher is not None:
                weigher.add(held.weigher, at)
            self._omit(held.omitted_keys)
            self._depth = max(self._depth, held.depth)
        for runs in [[run] for run in held.runs] if recoded is None else _gathered(held.runs):
            run = joined(runs)
            if recoded is not None:
                run = added_up(run._replace(codes=recoded[run.codes]))
            if held.losses is None and self._weigher is not None:
                run = added_up(self._weighed(Waiting.of(run)))
            self._hold(run, as_it_is=recoded is None)
        for cells in held.waiting:
            self._wait(cells if recoded is None else cells._replace(codes=recoded[cells.codes]))
        self._fit()

    def _wait(self, cells: Waiting) -> None:
        self._waiting.append(cells)
        self._waiting_bytes += cells.nbytes
        self._reading = None
        if self._waiting_bytes > self._waiting_room:
            self._sort_in()
        elif len(self._waiting) > _MAX_WAITING_PARTS:
            self._waiting = [Waiting.joined(self._waiting)]

    def _sort_in(self) -> None:
        cells, self._waiting, self._waiting_bytes = Waiting.joined(self._waiting), [], 0
        run = Run.of_cells(*cells) if self._weigher is None else self._weighed(cells)
        self._hold(added_up(run))

    def _weighed(self, cells: Waiting) -> Run:
        """The cells that pass their keys' thresholds."""
        weigher, losses = self._own_tables()
        if not cells.values.all():
            cells = Waiting(*(each[cells.values != 0] for each in cells))
        keys, codes, values = cells.keys, cells.codes.astype(np.intp), cells.values
        # A key's updates often come together, and its place in the table is then found once.
        starts = np.flatnonzero(changes(keys))
        counts, own_keys = np.diff(starts, append=len(keys)), keys[starts]
        weigher.score(own_keys, counts, codes, weigher.measure(codes, values))
        boosts = weigher.boosts(own_keys).repeat(counts)
        depths = lifted(self._depth, boosts)
        under = is_under(keys, depths)
        kept, dropped = np.flatnonzero(under), np.flatnonzero(~under)
        losses.drop(codes[dropped], values[dropped])
        run = Run.of_cells(keys[kept], cells.codes[kept], values[kept])
        return run._replace(depths=depths[kept], boosts=boosts[kept])

    def _hold(self, run: Run, as_it_is: bool = False) -> None:
        if len(self._omitted_keys) and (omitted := np.isin(run.keys, self._omitted_keys)).any():
            self._own_tables()[1].omit(run.with_parts(omitted))
            run, as_it_is = run.with_parts(~omitted), False
        for number, piece in enumerate(run.split(run.keys.searchsorted(self._shard_edges))):
            if not len(piece.keys):
                continue
            whole = as_it_is and len(piece.keys) == len(run.keys)
            runs = (*self._shards[number], run if whole else piece.packed())
            # Runs of about one size merge, so a cell is rewritten only a few times.
            while len(last := runs[-_RUNS_PER_MERGE:]) == _RUNS_PER_MERGE and (
                last[0].nbytes <= sum(each.nbytes for each in last[1:])
            ):
                runs = (*runs[:-_RUNS_PER_MERGE], merged(last).packed())
            self._replace(number, runs)
        self._fit()

    def _replace(self, shard: int, runs: tuple[Run, ...]) -> None:
        change = sum(run.nbytes for run in runs) - sum(run.nbytes for run in self._shards[shard])
        self._shards[shard] = tuple(run for run in runs if len(run.keys))
        self._run_bytes += change

    def _fit(self) -> None:
        while self._run_bytes > self._budget:
            if not self._sweep.shards_left:
                self._plan_sweep()
            self._sweep_one()
            # Only a whole sweep at one moment can tell that the cells do not fit.
            while self._losses is None and self._sweep.shards_left:
                self._sweep_one()
            if self._losses is None and self._sweep.nbytes <= FULL * self._budget:
                self._sweep = _Sweep()
            elif self._losses is None:
                self._plan_sweep()

    def _plan_sweep(self) -> None:
        last, self._sweep = self._sweep, _Sweep(len(self._shards))
        if last.nbytes <= FULL * self._budget:
            return
        self._own_tables()
        if last.giants and len(self._omitted_keys) < _MAX_OMITTED_KEYS:
            self._omit(np.array(last.giants, np.uint64))
        elif last.heavy_bytes > _HEAVY_SHARE * last.nbytes or self._depth == MAX_DEPTH:
            self._sweep.lowers_weights = True
        else:
            steps = int(STEPS_PER_HALVING * math.log2(last.nbytes / self._budget))
            self._depth = min(MAX_DEPTH, self._depth + max(_LEAST_STEPS, steps))

    def _sweep_one(self) -> None:
        sweep = self._sweep
        sweep.shards_left -= 1
        runs = self._shards[sweep.shards_left]
        run = (runs[0] if len(runs) == 1 else merged(runs)).without_zeros()
        if self._losses is not None and len(run.keys):
            run = self._trimmed(run, sweep.lowers_weights)
        run = run if len(runs) == 1 and run is runs[0] else run.packed()
        self._replace(sweep.shards_left, (run,))
        if not len(run.keys):
            return
        part_bytes = run.counts * (run.nbytes / len(run.codes))
        sweep.nbytes += run.nbytes
        sweep.heavy_bytes += part_bytes[~is_under(run.keys, self._depth)].sum()
        starts = key_starts(run)
        giants = np.add.reduceat(part_bytes, starts) > (self._whole_room - self._table_bytes) / 2
        sweep.giants += run.keys[starts[giants]].tolist()

    def _trimmed(self, run: Run, lower_weights: bool) -> Run:
        """Thresholds fall to θ·w, and the parts that are no longer under them go."""
        boosts = run.boosts
        if lower_weights:
            boosts = np.clip(boosts, 1, max(1, self._depth)) - np.uint8(1)
        depths = np.maximum(run.depths, lifted(self._depth, boosts))
        kept = is_under(run.keys, depths)
        if self._depth == MAX_DEPTH and lower_weights and not boosts.any():
            kept[:] = False  # keys that were chosen for their hash; nothing else would end this
        dropped = run.with_parts(~kept)
        self._own_tables()[1].drop(dropped.codes, dropped.values)
        run = run._replace(depths=depths, boosts=boosts).with_parts(kept)
        twins = (run.keys[1:] == run.keys[:-1]) & (run.depths[1:] == run.depths[:-1])
        return merged([run]) if twins.any() else run

    def _omit(self, keys: Words) -> None:
        new = np.setdiff1d(keys, self._omitted_keys)
        self._omitted_keys = np.union1d(self._omitted_keys, new)
        for number in np.unique(self._shard_edges.searchsorted(new, "right")).tolist():
            run = merged(self._shards[number])
            omitted = np.isin(run.keys, new)
            self._own_tables()[1].omit(run.with_parts(omitted))
            self._replace(number, (run.with_parts(~omitted).packed(),))

    def _own_tables(self) -> tuple[Weigher, Losses]:
        """The tables, wide enough and safe to change. The first call ends exactness."""
        codes, first = 2 * max(self._widths.values()), self._losses is None
        if self._weigher is None or self._losses is None:
            self._weigher, self._losses = Weigher(self._counters), Losses()
        elif self._tables_are_shared:
            self._weigher, self._losses = copy.deepcopy((self._weigher, self._losses))
        self._tables_are_shared = False
        self._weigher.widen(codes)
        self._losses.widen(codes)
        if first:
            self._weigh_exact_cells(self._weigher)
        return self._weigher, self._losses

    def _weigh_exact_cells(self, weigher: Weigher) -> None:
        for number, shard in enumerate(self._shards):
            self._replace(number, tuple(run.without_zeros() for run in shard))
        runs = [run for shard in self._shards for run in shard]
        for run in runs:
            weigher.measure(run.codes, run.values)
        for run in runs:
            weigher.score(run.keys, run.counts, run.codes, logarithms(run.values))
        for run in runs:
            weigher.note_heaviest(np.union1d(weigher.first_heavy, run.keys))
        self._shards[:] = [
            tuple(run._replace(boosts=weigher.boosts(run.keys)) for run in shard)
            for shard in self._shards
        ]


def _gathered(runs: list[Run]) -> Iterator[list[Run]]:
    """In groups of about a shard's bytes, as each run that is taken in has a fixed cost."""
    group, nbytes = list[Run](), 0
    for number, run in enumerate(runs, 1):
        group.append(run)
        if (nbytes := nbytes + run.nbytes) >= _SHARD_BYTES or number == len(runs):
            yield group
            group, nbytes = [], 0
