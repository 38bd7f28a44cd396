"""Which panes are live. Pane n holds the times from n·`pane` seconds after 1970, in UTC."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from streamsketch.errors import IncompatibleError, UsageError
from streamsketch.instants import (
    MOST_SECONDS_AHEAD,
    as_datetime,
    duration_seconds,
    spelled_duration,
)
from streamsketch.sketch.arrays import Seconds
from streamsketch.sketch.spec import Settings

MAX_PANES = 512
NEVER = -(1 << 62)
_LONGEST_SECONDS = 36_500 * 86_400
_USUAL_PANES = (86_400, 3600, 60, 1)
_FEWEST_USUAL_PANES = 4


@dataclass(frozen=True)
class Window:
    """Snapshots, pickles and partials store this class.

    `first` never falls. So after `count` is raised, the window grows only as time passes, and never
    claims a pane that it has dropped.
    """

    pane: int
    count: int
    first: int = NEVER
    latest: int = NEVER
    # Updates that came when their panes had gone.
    expired: int = 0

    @classmethod
    def checked(cls, given: Settings) -> "Window | None":
        if given.window is None:
            if given.pane is not None:
                raise UsageError("pane needs window")
            return None
        length = duration_seconds("window", given.window)
        usual = (e for e in _USUAL_PANES if length >= _FEWEST_USUAL_PANES * e and not length % e)
        pane = next(usual, 1) if given.pane is None else duration_seconds("pane", given.pane)
        both = f"a window of {spelled_duration(length)} in panes of {spelled_duration(pane)}"
        if length > _LONGEST_SECONDS:
            raise UsageError(f"a window is at most {spelled_duration(_LONGEST_SECONDS)} long")
        if length % pane:
            raise UsageError(f"{both} does not have a whole number of panes")
        if length // pane > MAX_PANES:
            raise UsageError(
                f"{both} has {length // pane:,} panes, and the limit is {MAX_PANES}; raise pane"
            )
        return cls(pane, length // pane)

    def __str__(self) -> str:
        return f"window {spelled_duration(self.seconds)}, pane {spelled_duration(self.pane)}"

    @property
    def seconds(self) -> int:
        return self.pane * self.count

    @property
    def allowance(self) -> float:
        """How far an event may be ahead of the clock, and so how much it can push out too early."""
        return min(MOST_SECONDS_AHEAD, self.seconds / 4)

    @property
    def has_begun(self) -> bool:
        return self.latest != NEVER

    def start_of(self, pane: int) -> datetime:
        return as_datetime(pane * self.pane)

    def reaching(self, pane: int) -> "Window":
        if pane <= self.latest and (self.latest - self.first < self.count or not self.has_begun):
            return self
        latest = max(pane, self.latest)
        return replace(self, first=max(self.first, latest - self.count + 1), latest=latest)

    def after_one(self, pane: int) -> "Window":
        return replace(self, expired=self.expired + 1) if pane < self.first else self.reaching(pane)

    def after(self, times: Seconds, updates_each: int = 1) -> "Window":
        """Once updates have come at these times, in this order."""
        if not len(times):
            return self
        moved = self.reaching(int(times.max()) // self.pane)
        if times.min() >= moved.first * self.pane:
            return moved
        panes = times // self.pane
        firsts = np.maximum(self.first, np.maximum.accumulate(panes) - self.count + 1)
        late = updates_each * int(np.count_nonzero(panes < firsts))
        return replace(moved, expired=self.expired + late)

    def joined(self, other: "Window") -> "Window":
        """For a sum of two sketches, which is whole only where both are."""
        moved, expired = self.reaching(other.latest), self.expired + other.expired
        return replace(moved, first=max(moved.first, other.first), expired=expired)

    def require_sound(self) -> None:
        """Of one that was stored."""
        Window.checked(Settings(window=f"{self.seconds}s", pane=f"{self.pane}s"))
        if self.has_begun:
            self.start_of(self.first), self.start_of(self.latest + 1)
        if self.expired < 0 or not 0 <= self.latest - self.first < self.count:
            raise UsageError("its window does not fit its panes")


def require_same_panes(mine: Window | None, theirs: Window | None, me: str, them: str) -> None:
    panes = [f"panes of {spelled_duration(e.pane)}" if e else "no window" for e in (mine, theirs)]
    if panes[0] != panes[1]:
        raise IncompatibleError(f"{me} has {panes[0]}, but {them} has {panes[1]}")
