"""Runs as weighted rows, for any choice of columns, a few shards at a time."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from streamsketch.sketch.arrays import (
    SIDES,
    Codes,
    Indices,
    SideName,
    Words,
    changes,
    is_among,
    ranges,
)
from streamsketch.sketch.methods.adaptive.losses import DROPPED_CELLS, DROPPED_SQUARES, OMITTED
from streamsketch.sketch.methods.adaptive.runs import (
    THRESHOLDS,
    Run,
    added_up,
    is_under,
    merged,
)
from streamsketch.sketch.methods.adaptive.stored import Held, Waiting
from streamsketch.sketch.methods.weighted_rows import Choice, Lost, RowSource, WeightedRows

_CHUNK_CELLS = 1 << 19
_PILOT_CELLS = 1 << 18
_FEW_COLUMNS = 8


class Reading(RowSource):
    """Of one moment. It changes nothing, so it needs no lock."""

    def __init__(
        self,
        held: Held,
        shards: list[tuple[Run, ...]],
        edges: Words,
        widths: dict[SideName, int],
        still_heavy: Words,
    ) -> None:
        super().__init__(widths, float(THRESHOLDS[held.depth]), exact=held.losses is None)
        self._held, self._shards, self._edges = held, shards, edges
        self._still_heavy = still_heavy

    def lost(self, choice: Choice) -> Lost:
        totals = self._held.losses.totals if self._held.losses else np.zeros((3, 0))
        lost, codes = np.zeros((3, len(choice.positions))), _codes(choice)
        known = codes < totals.shape[1]
        lost[:, known] = totals[:, codes[known]]
        return Lost(*lost[[DROPPED_CELLS, DROPPED_SQUARES, OMITTED]])

    def rows(
        self, left: Choice, right: Choice, shared_only: bool = False
    ) -> Iterator[WeightedRows]:
        places = self._places(left), self._places(right)
        wanted, gathered, cells = (places[0] >= 0) | (places[1] >= 0), list[Run](), 0
        narrow = min(left, right, key=lambda choice: len(choice.positions))
        few = len(narrow.positions) <= min(_FEW_COLUMNS, self.widths[narrow.side] // 8)
        for runs in map(self._shard, range(len(self._shards))):
            if shared_only and few:
                gathered += (runs := _of_keys_with(runs, _codes(narrow).tolist()))
            else:
                gathered += (
                    runs := [run.with_cells(wanted.take(run.codes, mode="clip")) for run in runs]
                )
            if (cells := cells + sum(len(run.codes) for run in runs)) >= _CHUNK_CELLS:
                yield self._as_rows(merged(gathered), places, left, right)
                gathered, cells = [], 0
        yield self._as_rows(merged(gathered), places, left, right)

    def pilot(self, left: Choice, right: Choice) -> tuple[WeightedRows, float]:
        first = self._shard(0)
        part = min(1, _PILOT_CELLS / max(1, sum(len(run.codes) for run in first)))
        share = part / len(self._shards)
        run = merged([run.with_parts(run.keys <= share * 2.0**64) for run in first])
        places = self._places(left), self._places(right)
        return self._as_rows(run, places, left, right), share

    def _shard(self, number: int) -> list[Run]:
        return [run for run in (*self._shards[number], self._waiting[number]) if len(run.keys)]

    @cached_property
    def _waiting(self) -> list[Run]:
        """By shard."""
        waiting = added_up(Run.of_cells(*Waiting.joined(self._held.waiting)))
        return waiting.packed().split(waiting.keys.searchsorted(self._edges))

    def _places(self, choice: Choice) -> Codes:
        """By code: the column's place in the choice, or −1. The last stands for newer columns."""
        places = np.full(2 * max(self.widths.values()) + 1, -1, np.int32)
        places[_codes(choice)] = np.arange(len(choice.positions))
        return places

    def _as_rows(self, run: Run, places: tuple[Codes, Codes], *choices: Choice) -> WeightedRows:
        from scipy.sparse import csr_array

        matrices, bounds = [], run.bounds
        for of_code, choice in zip(places, choices, strict=True):
            columns = of_code.take(run.codes)
            cells, before = np.flatnonzero(columns >= 0), np.zeros(len(columns) + 1, np.int32)
            np.cumsum(columns >= 0, dtype=np.int32, out=before[1:])
            data = run.values.take(cells).astype(np.float64), columns.take(cells), before[bounds]
            matrices.append(csr_array(data, (len(run.keys), len(choice.positions))))
        whole = is_under(run.keys, self._held.depth)
        if len(noted := self._still_heavy):
            whole |= is_among(run.keys, noted)
        return WeightedRows.of_parts(
            matrices[0], matrices[1], run.keys, THRESHOLDS[run.depths], whole
        )


def _codes(choice: Choice) -> Indices:
    return 2 * choice.positions + SIDES.index(choice.side)


def _of_keys_with(runs: list[Run], codes: list[int]) -> list[Run]:
    """Of one shard's runs: all parts of the keys that have one of these codes in any of them."""
    bounds, found = cache(lambda number: runs[number].bounds), []
    for number, run in enumerate(runs):
        for code in codes:
            if len(cells := np.flatnonzero(run.codes == code)):
                found.append(run.keys[bounds(number).searchsorted(cells, "right") - 1])
    if not found:
        return []
    keys, chosen = np.sort(np.concatenate(found)), []
    keys = keys[changes(keys)]
    for number, run in enumerate(runs):
        starts = run.keys.searchsorted(keys)
        if len(parts := ranges(starts, run.keys.searchsorted(keys, "right") - starts)):
            chosen.append(run.at(parts, ranges(bounds(number)[parts], run.counts[parts])))
    return chosen
