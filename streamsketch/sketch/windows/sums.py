"""Adding up panes for a query. The sum of the panes that have stopped changing is kept."""

from collections.abc import Mapping
from typing import NamedTuple

from streamsketch.sketch.arrays import SIDES, SideName
from streamsketch.sketch.methods.state import State, Term
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.windows.pane import Pane
from streamsketch.sketch.windows.spans import Plan

Panes = Mapping[int, Pane[State]]
_WHOLE = dict.fromkeys(SIDES, 1.0)


class _Settled(NamedTuple):
    versions: dict[int, object]
    state: State


class Sums:
    """Of a sketch and its frozen twins. Any thread may use it, so fields are replaced whole."""

    def __init__(self, method: State) -> None:
        self._method = method
        self._settled: _Settled | None = None
        self._seen: dict[int, object] = {}

    def state(self, panes: Panes, plan: Plan, widths: dict[SideName, int]) -> State:
        terms = {n: Term(pane.state, pane.columns, plan.weights(n)) for n, pane in panes.items()}
        if any(term.weights != _WHOLE for term in terms.values()):
            return self._method.summed(
                [t for t in terms.values() if any(t.weights.values())], widths
            )
        versions, settled = {n: pane.version for n, pane in panes.items()}, self._settled
        # The latest pane, and any that late events changed, will probably change again.
        busy = {n for n, each in versions.items() if self._seen.get(n, each) is not each}
        busy |= {max(versions, default=0)}
        self._seen = versions
        if (
            settled is None
            or not settled.versions.items() <= versions.items()
            or len(versions) - len(settled.versions) > len(busy) + 1
        ):
            settled = self._settled = None  # so that two are never held
            quiet = {n: each for n, each in versions.items() if n not in busy}
            state = self._method.summed([terms[n] for n in quiet], widths)
            settled = self._settled = _Settled(quiet, state)
        rest = [term for n, term in terms.items() if n not in settled.versions]
        return self._method.summed([Term(settled.state, None, _WHOLE), *rest], widths)


def summed_rounding(panes: Panes, plan: Plan, side: SideName, width: int) -> Rounding:
    total = Rounding(side)
    for number, pane in panes.items():
        total.add(pane.rounding[side], pane.columns[side], width, plan.weights(number)[side])
    return total
