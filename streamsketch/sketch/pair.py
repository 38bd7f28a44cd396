"""The two sketches together. This is the inner interface; users get `ProductSketch`."""

import copy
from dataclasses import asdict, dataclass

from streamsketch.sketch.arrays import SIDES, Arrays, SideName
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.coverage import Span, end_offsets, require_disjoint
from streamsketch.sketch.methods import new_state
from streamsketch.sketch.results import Offsets
from streamsketch.sketch.side import SideWriter
from streamsketch.sketch.spec import WIDE_DATA, Limits, Settings, Spec
from streamsketch.sketch.updates import distinct_names


@dataclass(frozen=True)
class Contents:
    """All that a sketch is, as plain data. Stored pickles name this class by its path."""

    spec: Spec
    limits: Limits
    columns: dict[SideName, list[str]]
    coverage: tuple[Span, ...]
    arrays: Arrays

    @property
    def settings(self) -> Settings:
        return Settings(**asdict(self.spec), **asdict(self.limits))


class SketchPair:
    def __init__(self, settings: Settings) -> None:
        self.state = state = new_state(settings)
        self.spec, self.limits = state.spec, state.limits
        self.coverage: tuple[Span, ...] = ()
        limit, by = self.limits.columns_per_side(
            self.spec, state.fixed_bytes, state.bytes_per_column
        )
        way_out = f"raise {by}" + ("" if self.limits.memory else f", or {WIDE_DATA}")
        self.columns = {name: ColumnIndex(name, limit, way_out) for name in SIDES}
        self.sides = self._writers()

    @classmethod
    def from_contents(cls, contents: Contents) -> "SketchPair":
        pair = cls(contents.settings)
        for name, index in pair.columns.items():
            index.extend(index.admit(distinct_names(contents.columns[name])))
        pair.state.restore(contents.arrays, {name: len(contents.columns[name]) for name in SIDES})
        pair.coverage = contents.coverage
        return pair

    def contents(self) -> Contents:
        """Shares the arrays: use it before the next update."""
        columns = {name: index.names for name, index in self.columns.items()}
        return Contents(self.spec, self.limits, columns, self.coverage, self.state.arrays())

    def copy(self) -> "SketchPair":
        return self.from_contents(copy.deepcopy(self.contents()))

    def frozen(self) -> "SketchPair":
        """This moment, only to be read. It shares all that later updates leave alone."""
        twin = copy.copy(self)
        twin.state = self.state.frozen()
        twin.columns = {name: index.frozen() for name, index in self.columns.items()}
        twin.sides = SketchPair._writers(twin)
        return twin

    @property
    def offsets(self) -> Offsets:
        return end_offsets(self.coverage)

    def merge(self, other: "SketchPair") -> None:
        self.spec.require_same(other.spec, "this sketch", "the other")
        require_disjoint(self.coverage, other.coverage)
        theirs = {name: index.names for name, index in other.columns.items()}
        new = {name: side.reserve(theirs[name]) for name, side in self.sides.items()}
        for name, side in self.sides.items():
            side.adopt(new[name])
        positions = {name: self.columns[name].positions(theirs[name]) for name in SIDES}
        self.state.merge(other.state, positions)
        self.coverage += other.coverage

    def _writers(self) -> dict[SideName, SideWriter]:
        most = self.limits.max_value
        return {name: SideWriter(index, self.state, most) for name, index in self.columns.items()}
