"""`View`: how a query reads a sketch, by column name and within a limit on an answer's size."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from streamsketch.sketch.arguments import Measure, Names
from streamsketch.sketch.arrays import Indices, SideName
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.queries.question import Question
from streamsketch.sketch.results import Estimate, make_estimate, require_small_enough
from streamsketch.sketch.updates import chosen_names

_Result = TypeVar("_Result")


class View:
    max_entries = 1 << 26

    def __init__(self, pair: SketchPair) -> None:
        self.pair = pair

    @property
    def remedy(self) -> str:
        """For an answer with too much noise."""
        state = self.pair.state
        return f"rebuild with a higher {state.sized_by}" + (
            "" if self.pair.limits.memory else " or with memory set"
        )

    def choose(self, side: SideName, names: Names) -> Indices | slice:
        if names is None:
            return slice(None)
        other = self.pair.columns["b" if side == "a" else "a"]
        return self.pair.columns[side].positions(chosen_names(names), other)

    def question(
        self, sides: tuple[SideName, SideName], a: Names, b: Names, cells: str = "sum"
    ) -> Question:
        question = Question.of(self.pair, sides, *map(self.choose, sides, (a, b)))
        return question.present("cells='present'") if cells == "present" else question

    def names(self, question: Question) -> list[list[str]]:
        indexes = (self.pair.columns[side] for side in question.sides)
        return [index.names_at(at) for index, at in zip(indexes, question.positions, strict=True)]

    def estimate(
        self,
        sides: tuple[SideName, SideName],
        a: Names,
        b: Names,
        measure: Measure = "value",
        cells: str = "sum",
    ) -> Estimate:
        question = self.question(sides, a, b, cells).for_measure(measure)
        require_small_enough(*question.factors.shape, self.max_entries)
        (left, right), moments = self.names(question), question.moments(measure)
        found = make_estimate(left, right, moments, question.factors.exact, measure)
        return self.judged(found, sides)

    def judged(self, found: Estimate, sides: tuple[SideName, SideName]) -> Estimate:
        """With its own notices. Noise adds its variance to the values' squares."""
        notices = self.empty_notices(sides)
        noisy = 2 * np.vdot(found.stderr, found.stderr) > np.vdot(found.values, found.values)
        if noisy and not found.exact:
            notices += (
                "this answer is mostly noise, as its errors are about as large as its values; "
                f"ask top with sure for the pairs that stand out, or {self.remedy}",
            )
        return replace(found, notices=notices)

    def empty_notices(self, sides: tuple[SideName, SideName]) -> tuple[str, ...]:
        a, b = (len(self.pair.columns[side]) for side in sides)
        return ("B has no column; to pair A's columns with each other, ask for gram",) * (
            a > 0 == b
        )

    def marked(self, result: _Result) -> _Result:
        """With what is true of every answer from this sketch."""
        marked, (rejected, gaps) = copy.copy(result), self.pair.missed
        notices = [*self.pair.notices, *vars(result).get("notices", ())]
        vars(marked).update(
            offsets=self.pair.offsets, rejected=rejected, gaps=gaps, notices=tuple(notices)
        )
        return marked
