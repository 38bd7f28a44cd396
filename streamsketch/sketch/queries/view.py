"""`View`: how a query reads a sketch, by column name and within a limit on an answer's size."""

from collections.abc import Iterable

from streamsketch.sketch.arrays import Indices, SideName
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.results import Estimate, make_estimate, require_small_enough
from streamsketch.sketch.updates import chosen_names

Names = str | Iterable[str | int] | None


class View:
    max_entries = 1 << 26

    def __init__(self, pair: SketchPair) -> None:
        self.pair = pair

    def choose(self, side: SideName, names: Names) -> tuple[list[str], Indices | slice]:
        """The names, or all of the side's for None, and their positions."""
        index = self.pair.columns[side]
        if names is None:
            return index.names, slice(None)
        chosen = chosen_names(names)
        return chosen, index.positions(chosen)

    def estimate(self, sides: tuple[SideName, SideName], a: Names, b: Names) -> Estimate:
        (a_names, left), (b_names, right) = self.choose(sides[0], a), self.choose(sides[1], b)
        require_small_enough(len(a_names), len(b_names), self.max_entries)
        factors = self.pair.state.factors(*sides).select(left, right)
        return make_estimate(a_names, b_names, factors.moments(), self.pair.offsets, factors.exact)

    def product(self, a: Names = None, b: Names = None) -> Estimate:
        return self.estimate(("a", "b"), a, b)
