"""The two sketches together. This is the inner interface; users get `ProductSketch`."""

import copy
from dataclasses import asdict, dataclass, replace

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES, Arrays, SideName, Words
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.coverage import Span, end_offsets, require_disjoint
from streamsketch.sketch.methods import new_state
from streamsketch.sketch.methods.factors import Factors
from streamsketch.sketch.methods.state import Fullness
from streamsketch.sketch.results import Offsets
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.side import SideWriter
from streamsketch.sketch.spec import WIDE_DATA, Limits, Settings, Spec
from streamsketch.sketch.updates import distinct_names
from streamsketch.sketch.windows.spans import Plan
from streamsketch.sketch.windows.window import Window, require_same_panes

EVENT_IDS = "event_ids."


@dataclass(frozen=True)
class Contents:
    """All that a sketch is, as plain data. Stored pickles name this class by its path."""

    spec: Spec
    limits: Limits
    columns: dict[SideName, list[str]]
    coverage: tuple[Span, ...]
    arrays: Arrays
    # Messages that a service rejected, and gaps in a log that it skipped.
    missed: tuple[int, int] = (0, 0)
    window: Window | None = None

    @property
    def settings(self) -> Settings:
        return Settings(**asdict(self.spec), **asdict(self.limits))


class SketchPair:
    def __init__(self, settings: Settings, window: Window | None = None) -> None:
        self.window = window
        self.state = state = new_state(settings)
        self.spec, self.limits = state.spec, state.limits
        self.coverage: tuple[Span, ...] = ()
        self.missed = 0, 0
        # What a service has noticed about its topics. It is not stored.
        self.remarks: tuple[str, ...] = ()
        # For each mapping that has `event_id`: the hashes of its latest ids, the oldest first.
        self.event_ids: dict[str, tuple[Words, ...]] = {}
        limit, by = self.limits.columns_per_side(
            self.spec, state.fixed_bytes, state.bytes_per_column
        )
        way_out = f"raise {by}" + ("" if self.limits.memory else f", or {WIDE_DATA}")
        self.columns = {name: ColumnIndex(name, limit, way_out) for name in SIDES}
        self.rounding = {name: Rounding(name) for name in SIDES}
        self.sides = self._writers()

    @classmethod
    def from_contents(cls, contents: Contents) -> "SketchPair":
        pair, arrays = cls(contents.settings, contents.window), dict(contents.arrays)
        for name, index in pair.columns.items():
            index.extend(index.admit(distinct_names(contents.columns[name])))
        for member in [each for each in arrays if each.startswith(EVENT_IDS)]:
            ids = arrays.pop(member)
            if ids.dtype != np.uint64 or ids.ndim != 1:
                raise InputError(f"array {member!r:.80} is not a vector of uint64")
            pair.event_ids[member] = (ids,)
        pair._restore(arrays)
        pair.coverage, pair.missed = contents.coverage, contents.missed
        return pair

    def contents(self) -> Contents:
        """Shares the arrays: use it before the next update."""
        columns = {name: index.names for name, index in self.columns.items()}
        held = columns, self.coverage, self.arrays(), self.missed, self.window
        return Contents(self.spec, self.limits, *held)

    def __str__(self) -> str:
        return ", ".join(str(each) for each in (self.spec, self.window) if each)

    @property
    def nbytes(self) -> int:
        return self.state.nbytes

    @property
    def fullness(self) -> Fullness:
        return self.state.fullness

    @property
    def rates(self) -> dict[int | None, float]:
        """Of each pane that is no longer exact. None stands for all time."""
        exact, rate, _ = self.fullness
        return {None: rate} if rate and not exact else {}

    @property
    def freezes_in_place(self) -> bool:
        return self.state.freezes_in_place

    def drifting_factors(self, left: SideName, right: SideName) -> Factors | None:
        return self.state.drifting_factors(left, right)

    def over(self, plan: Plan | None = None) -> "SketchPair":
        """One state for a span of time, by default all that is held. Only for queries."""
        return self

    def resized(self, like: "SketchPair") -> "SketchPair":
        """With the other's limits and length of window. This one must not be used afterwards."""
        return self.from_contents(replace(self.contents(), limits=like.limits))

    def require_like(self, other: "SketchPair", me: str, them: str) -> None:
        self.spec.require_same(other.spec, me, them)
        require_same_panes(self.window, other.window, me, them)

    def arrays(self) -> Arrays:
        return self.state.arrays() | self.rounding_arrays() | self.id_arrays()

    def rounding_arrays(self) -> Arrays:
        a, b = (self.rounding[name].arrays(np.arange(len(self.columns[name]))) for name in SIDES)
        return a | b

    def id_arrays(self) -> Arrays:
        return {name: np.concatenate(chunks) for name, chunks in self.event_ids.items()}

    def copy(self) -> "SketchPair":
        return self.from_contents(copy.deepcopy(self.contents()))

    def frozen(self) -> "SketchPair":
        """This moment, only to be read. It shares all that later updates leave alone."""
        twin = copy.copy(self)
        twin.state, twin.rounding = self.state.frozen(), copy.deepcopy(self.rounding)
        twin.columns = {name: index.frozen() for name, index in self.columns.items()}
        twin.event_ids = dict(self.event_ids)
        twin.sides = SketchPair._writers(twin)
        return twin

    @property
    def offsets(self) -> Offsets:
        return end_offsets(self.coverage)

    @property
    def notices(self) -> list[str]:
        """What every answer lacks."""
        texts = (
            "messages that were rejected, and that this answer lacks: {:,}. See the dead letters",
            "gaps in a topic that were skipped, and that this answer lacks: {:,}. See the status",
            "keys left out because each alone took half of the memory: {:,}. Values lack their "
            "share, and stderr allows for it; raise memory, or filter those keys out",
        )
        counts = *self.missed, self.fullness.omitted_keys
        lacks = (text.format(count) for text, count in zip(texts, counts, strict=True) if count)
        return [*self.remarks, *lacks]

    def merge(self, other: "SketchPair") -> None:
        self.require_like(other, "this sketch", "the other")
        require_disjoint(self.coverage, other.coverage)
        self._add_sketch(other)
        self.coverage += other.coverage
        self.missed = self.missed[0] + other.missed[0], self.missed[1] + other.missed[1]

    def _restore(self, arrays: Arrays) -> None:
        widths = {name: len(index) for name, index in self.columns.items()}
        for name, width in widths.items():
            self.rounding[name].take(arrays, np.arange(width), width)
        self.state.restore(arrays, widths)

    def _add_sketch(self, other: "SketchPair") -> None:
        theirs = {name: index.names for name, index in other.columns.items()}
        new = {name: side.reserve(theirs[name]) for name, side in self.sides.items()}
        for name, side in self.sides.items():
            side.adopt(new[name])
        positions = {name: self.columns[name].positions(theirs[name]) for name in SIDES}
        self.state.merge(other.state, positions)
        rounding = other.rounding_arrays()
        for name, index in self.columns.items():
            self.rounding[name].take(rounding, positions[name], len(index))

    def _writers(self) -> dict[SideName, SideWriter]:
        most = self.limits.max_value
        return {
            name: SideWriter(index, self.state, most, self.rounding[name])
            for name, index in self.columns.items()
        }
