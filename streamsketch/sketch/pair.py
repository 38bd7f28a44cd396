"""The two sketches together. This is the inner interface; users get `ProductSketch`."""

import copy
from dataclasses import asdict, dataclass

from streamsketch.sketch.arrays import SIDES, Arrays, SideName
from streamsketch.sketch.columns import ColumnIndex
from streamsketch.sketch.coverage import Span, end_offsets, require_disjoint
from streamsketch.sketch.methods import checked_spec, new_state
from streamsketch.sketch.results import Offsets
from streamsketch.sketch.side import SideWriter
from streamsketch.sketch.spec import Limits, Settings, Spec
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
        self.spec, self.limits = checked_spec(settings), Limits.checked(settings)
        self.state = state = new_state(self.spec)
        self.coverage: tuple[Span, ...] = ()
        limit = self.limits.columns_per_side(self.spec, state.fixed_bytes, state.bytes_per_column)
        self.columns = {name: ColumnIndex(name, *limit) for name in SIDES}
        self.sides = {
            name: SideWriter(self.columns[name], state, self.limits.max_value) for name in SIDES
        }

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
