"""From a query's time arguments to a weight for each pane and side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamsketch.errors import InputError, UsageError
from streamsketch.instants import (
    as_datetime,
    duration_seconds,
    seconds_of,
    spelled_duration,
    spelled_time,
)
from streamsketch.sketch.arguments import Span
from streamsketch.sketch.arrays import SIDES, SideName
from streamsketch.sketch.results import TimeSpan
from streamsketch.sketch.windows.window import Window


@dataclass(frozen=True)
class Plan:
    """Each side adds up its panes from its `firsts` up to, not including, `end`."""

    firsts: tuple[int, int]
    end: int
    half_life: float | None  # in panes
    span: TimeSpan | None
    notices: tuple[str, ...] = ()

    def weights(self, pane: int) -> dict[SideName, float]:
        weight = 0.5 ** (max(0, self.end - 1 - pane) / self.half_life) if self.half_life else 1.0
        pairs = zip(SIDES, self.firsts, strict=True)
        return {side: weight * (first <= pane < self.end) for side, first in pairs}


def plan_for(window: Window | None, asked: Mapping[str, Any]) -> Plan | None:
    """None stands for all time. A span is widened to whole panes, and cut to the window."""
    asked = {name: value for name, value in asked.items() if value is not None}
    if window is None:
        if asked:
            raise InputError(
                f"{min(asked)} needs a time window, and this sketch has none; "
                "build it with window set, as in --window 28d"
            )
        return None
    if "since" in asked and (both := asked.keys() & {"last", "a_last", "b_last"}):
        raise UsageError(f"give since or {min(both)}, not both")
    since, until = (_time(name, asked) for name in ("since", "until"))
    lengths = {n: duration_seconds(n, v) for n, v in asked.items() if n not in ("since", "until")}
    if since is not None and until is not None and since >= until:
        raise UsageError("since must be before until")
    if not window.has_begun:
        return Plan((0, 0), 0, None, None)
    end = window.latest + 1 if until is None else -(-until // window.pane)
    wanted = []
    for side in SIDES:
        length = lengths.get(f"{side}_last", lengths.get("last"))
        counted = end + -length // window.pane if length else window.first
        wanted.append(counted if since is None else since // window.pane)
    is_cut = min(wanted) < window.first or end > window.latest + 1
    end = max(window.first, min(end, window.latest + 1))
    a, b = (min(max(first, window.first), end) for first in wanted)
    half_life, start = lengths.get("half_life"), window.start_of
    halving = spelled_duration(half_life) if half_life else None
    span = TimeSpan(start(min(a, b)), start(end), start(a), start(b), halving)
    held = f"{spelled_time(start(window.first))} to {spelled_time(start(window.latest + 1))}"
    notices: tuple[str, ...] = ()
    if max(a, b) == end:
        notices = (f"the span that was asked for is outside the window, which is {held}",)
    elif is_cut:
        notices = (f"the span that was asked for was cut to the window, which is {held}",)
    return Plan((a, b), end, half_life and half_life / window.pane, span, notices)


def spelled(asked: Mapping[str, Any]) -> dict[str, str]:
    """The time arguments among these, as text for a URL."""
    return {
        name: spelled_time(as_datetime(_time(name, asked) or 0))
        if name in ("since", "until")
        else spelled_duration(duration_seconds(name, asked[name]))
        for name in Span.__annotations__
        if asked.get(name) is not None
    }


def _time(name: str, asked: Mapping[str, Any]) -> int | None:
    try:
        return seconds_of(asked[name], in_seconds=True) if name in asked else None
    except InputError as error:
        raise UsageError(f"{name}: {error}") from None
