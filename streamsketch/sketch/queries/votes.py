"""`Votes`: what the items of a cart say for each column that could be recommended.

An item votes with its score, if the pair occurred and that score is positive. A column's total is
the root of the sum of its votes' squares. So one strong vote outweighs many weak ones, and a cart
of one item gives that item's own scores.
"""

from typing import NamedTuple

import numpy as np

from streamsketch.sketch.arguments import Measure
from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.methods.factors import Entries
from streamsketch.sketch.queries.question import Question
from streamsketch.sketch.queries.search import errors_for_sure


class Tally(NamedTuple):
    """For each of some columns: its total's standard error, and the item with the largest vote."""

    errors: Floats
    best_items: Indices


class Votes:
    def __init__(self, question: Question, by: Measure) -> None:
        """The question has the cart on its left, and the candidates on its right."""
        self._question = question.for_measure(by)
        self._scorer = self._question.scorer(by)

    def totals(self) -> Floats:
        squares = np.zeros(self._question.factors.shape[1])
        for block in self._question.factors.entries():
            pairs = _not_zero(block)
            squares += np.bincount(pairs.right, self._votes(pairs) ** 2, len(squares))
        return np.sqrt(squares)

    def tally(self, columns: Indices) -> Tally:
        """A total errs by no more than the norm of its votes' errors, however they correlate."""
        items = np.arange(self._question.factors.shape[0])
        at = items[:, None], columns
        values, variances, _, _ = self._question.select(right=columns).moments("value")
        left, right = np.broadcast_arrays(*at)
        votes = self._votes(Entries(left.ravel(), right.ravel(), values.ravel()))
        votes = votes.reshape(values.shape)
        # A vote that noise could explain was not counted, and may yet be real.
        uncounted = np.maximum(0, self._scorer.scores(values, *at)) - votes
        variances = (
            self._scorer.variances(values, variances, *at) + (uncounted * (values != 0)) ** 2
        )
        return Tally(np.sqrt(variances.sum(axis=0)), votes.argmax(axis=0))

    def _votes(self, pairs: Entries) -> Floats:
        """The pairs are in flat arrays."""
        scores = self._scorer.scores(pairs.values, pairs.left, pairs.right)
        voting = np.flatnonzero((scores > 0) & (pairs.values != 0))
        if len(voting) and not self._question.matrices.method.holds_rows:
            voting = voting[self._stand_clear_of_noise(pairs, voting)]
        votes = np.zeros(len(scores))
        votes[voting] = scores[voting]
        return votes

    def _stand_clear_of_noise(self, pairs: Entries, asked: Indices) -> Indices:
        """A linear method gives a value to any pair, so only this shows that one occurred."""
        left = pairs.left[asked].astype(np.intp)
        right = pairs.right[asked].astype(np.intp)
        noise = self._question.factors.noise_at(left, right)
        noise += self._question.rounding_at(left, right)
        least = errors_for_sure(self._question) * np.sqrt(noise)
        return np.flatnonzero(pairs.values[asked] > least)


def _not_zero(block: Entries) -> Entries:
    kept = block.values != 0
    left = np.broadcast_to(block.left, kept.shape)[kept]
    right = np.broadcast_to(block.right, kept.shape)[kept]
    return Entries(left, right, block.values[kept])
