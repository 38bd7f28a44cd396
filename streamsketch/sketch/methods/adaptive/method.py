"""The method's settings, and its relatives: a worker's draft, a pane, and a sum of panes.

Those build on the state, so each is imported when it is needed.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from streamsketch.errors import UsageError
from streamsketch.sketch.arrays import SideName
from streamsketch.sketch.methods.state import Draft, State, Term
from streamsketch.sketch.spec import MIN_MEMORY, Limits, Settings, Spec, byte_count

_DEFAULT_MEMORY = "256MB"
_DEFAULT_MAX_COLUMNS = 1_000_000
_MAX_WAITING_BYTES = 8 << 20
_LEAST_PIECE_BYTES = 1 << 16


def waiting_room(memory: int) -> int:
    """The bytes for updates that are not sorted in yet."""
    return min(_MAX_WAITING_BYTES, memory // 32)


class AdaptiveMethod(State):
    own_settings = ("memory",)
    sized_by = "memory"
    first_format = 2
    holds_rows = True

    @classmethod
    def spec_for(cls, given: Settings, bare: Spec) -> Spec:
        return bare

    @classmethod
    def limits_for(cls, given: Settings) -> Limits:
        asked = _DEFAULT_MEMORY if given.memory is None else given.memory
        return Limits.checked(given, _DEFAULT_MAX_COLUMNS, byte_count("memory", asked, MIN_MEMORY))

    @property
    def least_piece_bytes(self) -> int:
        return _LEAST_PIECE_BYTES

    def draft(self) -> Draft:
        from streamsketch.sketch.methods.adaptive.draft import AdaptiveDraft

        return AdaptiveDraft(self.spec, self.limits)

    def pane(self, count: int) -> State:
        from streamsketch.sketch.methods.adaptive.panes import AdaptivePane

        return AdaptivePane(self.spec, self.limits, count)

    def most_bytes(self, panes: int) -> int:
        return self.limits.memory

    def require_room_for(self, panes: int) -> None:
        if self.limits.memory < (least := panes * MIN_MEMORY):
            raise UsageError(f"{panes} panes need a memory of at least {least // 1000:,}kB")

    def share_memory(self, panes: Mapping[int, Any]) -> Collection[int]:
        from streamsketch.sketch.methods.adaptive.panes import share_memory

        waiting = waiting_room(self.limits.memory)
        return share_memory(panes, waiting, self.limits.memory - waiting)

    def summed(self, terms: Sequence[Term], widths: dict[SideName, int]) -> State:
        from streamsketch.sketch.methods.adaptive.panes import AdaptiveSum

        return AdaptiveSum(self.spec, self.limits, terms, widths)
