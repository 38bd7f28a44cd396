"""`View`: how a query reads a sketch, by column name and within a limit on an answer's size."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from streamsketch.sketch.arguments import Measure, Names
from streamsketch.sketch.arrays import Indices, SideName
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.queries.question import Question
from streamsketch.sketch.results import Estimate, make_estimate, require_small_enough
from streamsketch.sketch.updates import chosen_names
from streamsketch.sketch.windows.spans import plan_for

_Result = TypeVar("_Result")


class View:
    max_entries = 1 << 26

    def __init__(self, sketch: SketchPair) -> None:
        self.sketch, self.plan = sketch, plan_for(sketch.window, {})

    def over(self, span: Mapping[str, Any]) -> Self:
        """The same sketch, for a query's time arguments."""
        view = copy.copy(self)
        view.plan = plan_for(self.sketch.window, span)
        return view

    @property
    def pair(self) -> SketchPair:
        return self.sketch.over(self.plan)

    @property
    def remedy(self) -> str:
        """For an answer with too much noise."""
        state = self.sketch.state
        return f"rebuild with a higher {state.sized_by}" + (
            "" if self.sketch.limits.memory else " or with memory set"
        )

    def choose(self, side: SideName, names: Names) -> Indices | slice:
        if names is None:
            return slice(None)
        other = self.sketch.columns["b" if side == "a" else "a"]
        return self.sketch.columns[side].positions(chosen_names(names), other)

    def question(
        self, sides: tuple[SideName, SideName], a: Names, b: Names, cells: str = "sum"
    ) -> Question:
        chosen = [*map(self.choose, sides, (a, b))]
        return Question.of(self.pair, sides, *chosen).of_cells(cells)

    def names(self, question: Question) -> list[list[str]]:
        indexes = (self.sketch.columns[side] for side in question.sides)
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
        a, b = (len(self.sketch.columns[side]) for side in sides)
        return (
            "B has no column; to pair A's columns with each other, ask for gram, as in --gram a",
        ) * (a > 0 == b)

    def marked(self, result: _Result) -> _Result:
        """With what is true of every answer from this sketch."""
        marked, sketch, plan = copy.copy(result), self.sketch, self.plan
        notices = *sketch.notices, *(plan.notices if plan else ()), *vars(result).get("notices", ())
        (rejected, gaps), span = sketch.missed, plan.span if plan else None
        vars(marked).update(
            offsets=sketch.offsets, rejected=rejected, gaps=gaps, notices=notices, span=span
        )
        return marked
