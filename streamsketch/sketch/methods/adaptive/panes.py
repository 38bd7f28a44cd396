"""Panes that share one memory, and their sum.

When they do not fit, the largest gives way first. So a burst is sampled while its neighbours stay
exact, and every new pane begins exact.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from streamsketch.sketch.arrays import SIDES, Floats, Indices, SideName, Words
from streamsketch.sketch.methods.adaptive.losses import Losses
from streamsketch.sketch.methods.adaptive.runs import Run, added_up, is_under, merged
from streamsketch.sketch.methods.adaptive.state import FULL, Adaptive
from streamsketch.sketch.methods.adaptive.stored import Held, Waiting
from streamsketch.sketch.methods.adaptive.weights import Weigher
from streamsketch.sketch.methods.state import Term
from streamsketch.sketch.spec import Limits, Spec

# What the largest pane keeps of its bytes, each time that it gives way.
_KEPT = 7 / 8


class AdaptivePane(Adaptive):
    @property
    def waiting_bytes(self) -> int:
        return self._waiting_bytes

    @property
    def held_bytes(self) -> int:
        return self._run_bytes + self._table_bytes

    def sort_in(self) -> None:
        self._reading = None
        self._sort_in()

    def compact(self) -> bool:
        """Whether there was anything to do. What cancels may spare a pane the end of exactness."""
        before = self._run_bytes
        for number, runs in enumerate(self._shards if self._losses is None else ()):
            if len(runs) > 1 or not all(run.values.all() for run in runs):
                self._replace(number, (merged(runs).without_zeros().packed(),))
        return self._run_bytes != before

    def give_way(self) -> None:
        room, self._room, self._reading = self._room, int(_KEPT * self.held_bytes), None
        self._fit()
        self._room = room


def share_memory(panes: Mapping[int, AdaptivePane], waiting_room: int, room: int) -> set[int]:
    """The panes that changed."""
    changed = set[int]()
    while sum(pane.waiting_bytes for pane in panes.values()) > waiting_room:
        changed.add(fullest := max(panes, key=lambda number: panes[number].waiting_bytes))
        panes[fullest].sort_in()
    if sum(pane.held_bytes for pane in panes.values()) > room:
        changed |= {number for number, pane in panes.items() if pane.compact()}
        while sum(pane.held_bytes for pane in panes.values()) > FULL * room:
            changed.add(largest := max(panes, key=lambda number: panes[number].held_bytes))
            panes[largest].give_way()
    return changed


class AdaptiveSum(Adaptive):
    """Only to be read. Each part keeps its threshold, so any mix of rates is unbiased."""

    def __init__(
        self, spec: Spec, limits: Limits, terms: Sequence[Term], widths: dict[SideName, int]
    ) -> None:
        super().__init__(spec, limits)
        self._widths = widths
        states = [term.state for term in terms if isinstance(term.state, Adaptive)]
        helds = [state.held() for state in states]
        recodings = [_recoding(term, widths) for term in terms]
        self._add_runs(helds, recodings, [term.positions is None for term in terms])
        self._heavy = np.empty(0, np.uint64)
        if sampled := [n for n, held in enumerate(helds) if held.losses is not None]:
            self._weigher, self._losses = (
                Weigher(1),
                Losses(np.zeros((3, 2 * max(widths.values())))),
            )
            for n in sampled:
                self._losses.add_weighted(helds[n].losses, *recodings[n])
            self._depth = max(helds[n].depth for n in sampled)
            heavy = [states[n].still_heavy() for n in sampled]
            keys = reduce(np.union1d, heavy)
            for n, own in zip(sampled, heavy, strict=True):
                keys = keys[is_under(keys, helds[n].depth) | np.isin(keys, own)]
            self._heavy = keys
            self._omit(np.concatenate([helds[n].omitted_keys for n in sampled]))

    def still_heavy(self) -> Words:
        return self._heavy

    def _add_runs(
        self, helds: list[Held], recodings: list[tuple[Indices, Floats]], as_they_are: list[bool]
    ) -> None:
        """Shard by shard, so that little more than the result is ever held."""
        kept: list[list[Run]] = [[] for _ in self._shards]
        pieces: list[list[tuple[Run, Indices, Floats]]] = [[] for _ in self._shards]
        for held, recoding, as_it_is in zip(helds, recodings, as_they_are, strict=True):
            for run in (*held.runs, added_up(Run.of_cells(*Waiting.joined(held.waiting)))):
                for number, piece in enumerate(run.split(run.keys.searchsorted(self._shard_edges))):
                    if len(piece.keys) and as_it_is:
                        kept[number].append(piece)
                    elif len(piece.keys):
                        pieces[number].append((piece, *recoding))
        for number, own in enumerate(pieces):
            recoded = [_recoded(*each) for each in own]
            self._replace(number, (*kept[number], merged(recoded).packed()))


def _recoding(term: Term, widths: dict[SideName, int]) -> tuple[Indices, Floats]:
    """For each of the term's codes: the sum's code, and the weight."""
    positions = term.positions or {side: np.arange(width) for side, width in widths.items()}
    codes = np.zeros(2 * max(map(len, positions.values())), np.intp)
    weights = np.zeros(len(codes))
    for number, side in enumerate(SIDES):
        codes[number::2][: len(positions[side])] = 2 * positions[side] + number
        weights[number::2][: len(positions[side])] = term.weights[side]
    return codes, weights


def _recoded(run: Run, codes: Indices, weights: Floats) -> Run:
    """A part's cells are then in no order, which only stored runs need."""
    factors = weights.take(run.codes)
    run = run._replace(codes=codes.take(run.codes).astype(np.uint32))
    return (
        run if (factors == 1).all() else run._replace(values=run.values * factors).without_zeros()
    )
