"""Adding up panes for a query. The sum of the panes that have stopped changing is kept."""

from collections.abc import Mapping
from typing import NamedTuple

from streamsketch.sketch.arrays import SIDES, SideName
from streamsketch.sketch.methods.state import FrozenState, State, Term
from streamsketch.sketch.panes.pane import FrozenPane
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.windows.spans import Plan

Panes = Mapping[int, FrozenPane]
_WHOLE = dict.fromkeys(SIDES, 1.0)


class _Settled(NamedTuple):
    versions: dict[int, object]
    state: FrozenState


class Sums:
    """The cuts of one pair share it. Any thread may use it, so fields are replaced whole."""

    def __init__(self, method: State) -> None:
        self._method = method
        self._settled: _Settled | None = None
        self._seen: dict[int, object] = {}

    def state(self, panes: Panes, plan: Plan, widths: dict[SideName, int]) -> FrozenState:
        terms = {
            number: Term(pane.state, pane.positions, plan.weights(number))
            for number, pane in panes.items()
        }
        if any(term.weights != _WHOLE for term in terms.values()):
            counted = [term for term in terms.values() if any(term.weights.values())]
            return self._method.summed(counted, widths)
        versions = {number: pane.version for number, pane in panes.items()}
        settled = self._settled_sum(terms, versions, widths)
        rest = [term for number, term in terms.items() if number not in settled.versions]
        return self._method.summed([Term(settled.state, None, _WHOLE), *rest], widths)

    def _settled_sum(
        self, terms: dict[int, Term], versions: dict[int, object], widths: dict[SideName, int]
    ) -> _Settled:
        seen = self._seen
        self._seen = versions
        # The latest pane, and any that late events changed, will probably change again.
        busy = {number for number, now in versions.items() if seen.get(number, now) is not now}
        busy.add(max(versions, default=0))
        settled = self._settled
        if settled and _still_serves(settled, versions, len(busy)):
            return settled
        settled = self._settled = None  # so that two are never held
        quiet = {number: version for number, version in versions.items() if number not in busy}
        state = self._method.summed([terms[number] for number in quiet], widths)
        settled = self._settled = _Settled(quiet, state)
        return settled


def _still_serves(settled: _Settled, versions: dict[int, object], busy: int) -> bool:
    is_unchanged = settled.versions.items() <= versions.items()
    return is_unchanged and len(versions) - len(settled.versions) <= busy + 1


def summed_rounding(panes: Panes, plan: Plan, side: SideName, width: int) -> Rounding:
    total = Rounding(side, width)
    for number, pane in panes.items():
        total.add(pane.rounding[side], pane.positions_of(side), plan.weights(number)[side])
    return total
