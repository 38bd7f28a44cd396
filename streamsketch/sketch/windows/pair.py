"""`WindowedPair`: a pair that holds one state for each live pane, and drops the oldest.

Its `state` stays empty, and only stands for the method. Its columns are those of the live panes.
"""

import copy
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamsketch.errors import UsageError
from streamsketch.sketch.arrays import SIDES, Arrays, Indices, Seconds, SideName, Words, changes
from streamsketch.sketch.methods.factors import Factors
from streamsketch.sketch.methods.state import Draft, Fullness, State
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.side import SideWriter
from streamsketch.sketch.spec import Settings
from streamsketch.sketch.updates import Update, require_within, some_rows
from streamsketch.sketch.windows import stored
from streamsketch.sketch.windows.crowd import Crowd, touched_by
from streamsketch.sketch.windows.pane import Pane, used_names
from streamsketch.sketch.windows.spans import Plan, plan_for
from streamsketch.sketch.windows.sums import Sums, summed_rounding
from streamsketch.sketch.windows.times import checked_times
from streamsketch.sketch.windows.window import NEVER, Window

# An update, and what the side's index gave for its names since the window last moved.
Addition = tuple[SideName, Update, Indices | None]


class Share(NamedTuple):
    """Another sketch's part of one pane."""

    pane: int
    state: State
    rounding: dict[SideName, Rounding]
    names: dict[SideName, list[str]]


class WindowedPair(SketchPair):
    window: Window

    def __init__(self, settings: Settings, window: Window) -> None:
        super().__init__(settings, window)
        window.require_sound()
        self.panes = dict[int, Pane[Any]]()
        self.state.require_room_for(window.count)
        # A worker has its panes hold drafts instead.
        self.new_draft: Callable[[int], Draft] | None = None
        self._latest_panes: dict[SideName, Seconds] = dict.fromkeys(SIDES, np.empty(0, np.int64))
        self._shared = set[int]()  # with a frozen twin
        self._sums, self._answers = Sums(self.state), dict[bool, tuple[Plan, SketchPair]]()

    @property
    def nbytes(self) -> int:
        return sum(pane.state.nbytes for pane in self._held.values())

    @property
    def fullness(self) -> Fullness:
        each = [pane.state.fullness for pane in self._held.values()] or [self.state.fullness]
        rate = min((one.rate for one in each if one.rate is not None), default=None)
        return Fullness(all(e.exact for e in each), rate, sum(e.omitted_keys for e in each))

    @property
    def rates(self) -> dict[int | None, float]:
        each = {n: pane.state.fullness for n, pane in self._held.items()}
        return {n: one.rate for n, one in each.items() if one.rate and not one.exact}

    @property
    def freezes_in_place(self) -> bool:
        return True

    def drifting_factors(self, left: SideName, right: SideName) -> Factors | None:
        return None

    def crowd(self, side: SideName) -> Crowd:
        return Crowd(self.columns[side], self._latest_panes[side])

    def add(
        self,
        additions: Sequence[Addition],
        shares: Sequence[Share] = (),
        window: Window | None = None,
    ) -> None:
        """Their columns must have room. `window` is where it then stands, if that is known."""
        renumbered = self._move(window or self.window_after(additions))
        for side, update, found in additions:
            positions = None if renumbered else found
            for number, part in self._by_pane(update):
                positions = self._positions(side, part, positions)
                new = self._writable(number).add(side, part, positions, self.columns[side].limit)
                self._touch(side, new, number)
                self._share_memory()
        for share in (each for each in shares if each.pane >= self.window.first):
            self._add_share(share)
            self._share_memory()

    def window_after(self, additions: Sequence[Addition]) -> Window:
        window = self.window
        for _, update, _ in additions:
            assert update.times is not None
            window = window.after(update.times, update.values.size // max(1, len(update.keys)))
        return window

    def require_room(
        self, additions: Sequence[Addition], shares: Sequence[Share], window: Window
    ) -> None:
        """For their columns, once the window stands there. Changes nothing."""
        for side, index in self.columns.items():
            updates = [update for own, update, _ in additions if own == side]
            most = sum(len(e.names) for e in updates) + sum(len(e.names[side]) for e in shares)
            if len(index) + most > index.limit:
                crowd, touches = self.crowd(side), [touched_by(e, window.pane) for e in updates]
                for touched in (*touches, *(dict.fromkeys(e.names[side], e.pane) for e in shares)):
                    crowd.require_room(touched, window.first)
                    crowd.add(touched)

    def clear_rows(self, side: SideName, keys: Words) -> None:
        for number in self.panes:
            self._writable(number).state.clear_rows(side, keys)

    def frozen(self) -> "WindowedPair":
        """A pane that cannot share its memory is shared whole, and copied at its next change."""
        twin = copy.copy(self)
        vars(twin).update(_answers={})
        twin.panes, twin.columns = (
            dict(self.panes),
            {s: e.frozen() for s, e in self.columns.items()},
        )
        for number, pane in self.panes.items():
            if pane.state.freezes_in_place:
                twin.panes[number] = pane.copied(pane.state.frozen())
            elif number not in self._shared:
                pane.state.settle()
                self._shared.add(number)
        twin.event_ids, twin.sides = dict(self.event_ids), WindowedPair._writers(twin)
        return twin

    def over(self, plan: Plan | None = None) -> SketchPair:
        whole = plan_for(self.window, {})
        plan = plan or whole
        assert plan is not None
        known = self._answers.get(plan == whole)
        if known is None or known[0] != plan:
            widths = {side: len(index) for side, index in self.columns.items()}
            rounding = {s: summed_rounding(self.panes, plan, s, w) for s, w in widths.items()}
            total = self._plain(self._sums.state(self.panes, plan, widths), rounding)
            known = self._answers[plan == whole] = plan, total
        return known[1]

    def pane_alone(self, number: int) -> SketchPair:
        """Its state has the pane's own columns, so it is only for a `Question` about those."""
        return self._plain(self.panes[number].state, self.panes[number].rounding)

    def arrays(self) -> Arrays:
        return stored.as_arrays(self.panes) | self.id_arrays()

    def _restore(self, arrays: Arrays) -> None:
        widths = {side: len(index) for side, index in self.columns.items()}
        self.panes = stored.from_arrays(arrays, widths, self.window, self._new_state)
        for number, pane in self.panes.items():
            for side in SIDES:
                self._touch(side, pane.columns[side], number)
        self._share_memory()

    def resized(self, like: SketchPair) -> SketchPair:
        assert like.window is not None
        self._move(replace(self.window, count=like.window.count).reaching(NEVER))
        return super().resized(like)

    def _add_sketch(self, other: SketchPair) -> None:
        assert isinstance(other, WindowedPair)
        other, window = other.frozen(), self.window.joined(other.window)
        shares = [
            Share(
                n, e.state, e.rounding, {s: other.columns[s].names_at(e.columns[s]) for s in SIDES}
            )
            for n, e in sorted(other.panes.items())
        ]
        self.require_room([], shares, window)
        self.add([], shares, window)

    @property
    def _held(self) -> Mapping[int, Pane[State]]:
        """Drafts have no figures to give, and no memory to share."""
        return {} if self.new_draft else self.panes

    def _new_state(self) -> State:
        return self.state.pane(self.window.count)

    def _plain(self, state: State, rounding: dict[SideName, Rounding]) -> SketchPair:
        plain = object.__new__(SketchPair)
        vars(plain).update(spec=self.spec, limits=self.limits, columns=self.columns, window=None)
        plain.state, plain.rounding = state, rounding
        return plain

    def _writers(self) -> dict[SideName, SideWriter]:
        pair = weakref.proxy(self)  # a cycle would keep the panes of every old cut alive
        return {s: _TimedWriter(**vars(e), pair=pair) for s, e in super()._writers().items()}

    def _move(self, window: Window) -> bool:
        """Whether columns left, so that the others have new positions."""
        before, self.window, self._answers = self.window, window, {}
        if window.first == before.first:
            return False
        self.panes = {n: pane for n, pane in self.panes.items() if n >= window.first}
        self._shared &= self.panes.keys()
        self._sums = Sums(self.state)
        stays = {
            s: self._latest_panes[s][: len(e)] >= window.first for s, e in self.columns.items()
        }
        if all(each.all() for each in stays.values()):
            return False
        for side, kept in stays.items():
            self._latest_panes[side] = self._latest_panes[side][: len(kept)][kept]
            self.columns[side].keep(np.flatnonzero(kept))
        new_positions = {side: np.cumsum(kept) - 1 for side, kept in stays.items()}
        for number, pane in self.panes.items():
            self.panes[number] = pane = pane.copied(pane.state)
            pane.renumber(new_positions)
        return True

    def _by_pane(self, update: Update) -> Iterator[tuple[int, Update]]:
        times, window = update.times, self.window
        if times is None or not update.values.size:
            return
        if (oldest := int(times.min()) // window.pane) == int(times.max()) // window.pane:
            yield from [(oldest, update)] * (oldest >= window.first)
            return
        ages = np.maximum(times // window.pane - window.first, -1).astype(np.int16)
        order = np.argsort(ages, kind="stable")
        for rows in np.split(order, np.flatnonzero(changes(ages[order]))[1:]):
            if ages[rows[0]] >= 0:
                yield window.first + int(ages[rows[0]]), some_rows(update, rows)

    def _positions(self, side: SideName, update: Update, found: Indices | None) -> Indices:
        """Of the update's names. Only a name that has a cell in it becomes a column."""
        positions = self.columns[side].find(update.names) if found is None else found
        if positions.min() < 0 and len(missing := (e := used_names(update))[positions[e] < 0]):
            positions[missing] = self._adopt(side, [update.names[at] for at in missing.tolist()])
        return positions

    def _adopt(self, side: SideName, names: list[str]) -> Indices:
        index = self.columns[side]
        index.extend(index.admit(names))
        return index.find(names)

    def _touch(self, side: SideName, positions: Indices, number: int) -> None:
        latest, width = self._latest_panes[side], len(self.columns[side])
        if len(latest) < width:
            spare = np.full(width - len(latest) + width // 8, NEVER)
            latest = self._latest_panes[side] = np.append(latest, spare)
        latest[positions] = np.maximum(latest[positions], number)

    def _writable(self, number: int) -> Pane[Any]:
        if number not in self.panes:
            self.panes[number] = Pane(
                self.new_draft(number) if self.new_draft else self._new_state()
            )
        elif number in self._shared:
            self.panes[number] = self.panes[number].copied(self.panes[number].state.frozen())
            self._shared.remove(number)
        self.panes[number].version, self._answers = object(), {}
        return self.panes[number]

    def _add_share(self, share: Share) -> None:
        pane, own = self._writable(share.pane), dict[SideName, Indices]()
        for side, index in self.columns.items():
            positions = self._adopt(side, share.names[side])
            own[side] = pane.adopt(side, positions, index.limit)
            self._touch(side, positions, share.pane)
            pane.rounding[side].add(share.rounding[side], own[side], len(pane.columns[side]))
        pane.state.merge(share.state, own)

    def _share_memory(self) -> None:
        for number in self.state.share_memory({n: e.state for n, e in self._held.items()}):
            self._writable(number)


@dataclass
class _TimedWriter(SideWriter):
    pair: WindowedPair

    def times(self, time: object, now: float, count: int) -> Seconds:
        if time is None:
            raise UsageError("this sketch has a window, so each update needs its time; pass time=")
        return checked_times(time, count, now + self.pair.window.allowance)

    def apply(self, update: Update, found: Indices | None = None) -> None:
        additions = [(self.index.side, update, found)]
        self.pair.require_room(additions, [], window := self.pair.window_after(additions))
        self.pair.add(additions, window=window)

    def check_and_apply(self, update: Update) -> None:
        require_within(update.values, self.max_value)
        self.apply(update)
