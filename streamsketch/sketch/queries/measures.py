"""Scores made from an entry and its columns' totals, each with a standard error.

The errors come from the delta method. A sample's totals err in the same direction as its entries,
and leaving that out makes the errors of cosine, correlation and lift cautious.
"""

from typing import NamedTuple

import numpy as np

from streamsketch.sketch.arguments import Measure
from streamsketch.sketch.arrays import Codes, Floats
from streamsketch.sketch.methods.factors import Factors, Totals

_EPSILON = np.finfo(np.float64).eps
# Beside its norm, a column's sum of less than this is rounding.
_BALANCED = 1e-12
# A spread that is a larger share of the column's squares keeps most of its digits.
_NARROW = 1e-6


class _Scale(NamedTuple):
    """For each column: what its entries are multiplied by, and that factor's relative variance."""

    factors: Floats
    variances: Floats
    # How far rounding may move a correlation, if the column's mean is far larger than its spread.
    blurs: Floats


class Scorer:
    """Positions broadcast to the shape of the values. A score is 0 where it is not defined."""

    def __init__(
        self, measure: Measure, factors: Factors, dust: tuple[Floats, Floats] | None = None
    ) -> None:
        """A column whose norm is no more than its `dust` counts as zero."""
        self.measure, self._exact = measure, factors.exact
        # What a pair scores by chance, and whether a negative score can be a strong one.
        self.chance, self.signed = int(measure == "lift"), measure not in ("lift", "jaccard")
        if measure == "value":
            return
        counted = measure in ("lift", "correlation")
        self._keys, self._key_variance = factors.keys() if counted else (0.0, 0.0)
        self._keys = max(self._keys, 1)
        self._totals = factors.totals()
        self._scales = list(map(self._scale, self._totals, dust or (0.0, 0.0)))

    def scores(self, values: Floats, left: Codes, right: Codes) -> Floats:
        if self.measure == "value":
            return values
        a, b = self._totals
        if self.measure == "jaccard":
            return np.clip(_ratio(values, a.sums[left] + b.sums[right] - values, values), 0, 1)
        if self.measure == "correlation":
            values = values - a.sums[left] * (b.sums[right] / self._keys)
        scores = values * self._scales[0].factors[left]
        scores *= self._scales[1].factors[right]
        return scores * self._keys if self.measure == "lift" else np.clip(scores, -1, 1, out=scores)

    def variances(self, values: Floats, variances: Floats, left: Codes, right: Codes) -> Floats:
        """Of the scores, from those of the values."""
        found = self._propagated(values, variances, left, right)
        if self.measure != "correlation":
            return found
        a, b = (scale.blurs for scale in self._scales)
        return found + np.minimum(1, a[left] + b[right]) ** 2 if a.any() or b.any() else found

    def _propagated(self, values: Floats, variances: Floats, left: Codes, right: Codes) -> Floats:
        if self.measure == "value" or (self._exact and not variances.any()):
            return variances
        scores, (a, b), keys = self.scores(values, left, right), self._totals, self._keys
        (a_factors, a_doubts, _), (b_factors, b_doubts, _) = self._scales
        scale, doubts = a_factors[left] * b_factors[right], a_doubts[left] + b_doubts[right]
        if self.measure == "jaccard":
            scale = _ratio(np.ones(1), a.sums[left] + b.sums[right] - values, values)
            alone = np.maximum(0, a.sum_variances[left] + b.sum_variances[right] - 2 * variances)
            variances, doubts = variances * (1 - scores) ** 2 + alone * scores**2, doubts * 0
            # A pair that was only seen together may yet have been apart in keys that were missed.
            variances += (scores == 1) * (a.sum_variances[left] + b.sum_variances[right]) / 2
        elif self.measure == "lift":
            scale, doubts = scale * keys, doubts + self._key_variance / keys**2
        elif self.measure == "correlation":
            a_means, b_means = a.sums[left] / keys, b.sums[right] / keys
            variances = variances + (a_means * b_means) ** 2 * self._key_variance
            variances += b_means**2 * a.sum_variances[left] + a_means**2 * b.sum_variances[right]
        # Where the sample missed a whole column, the score could be anything.
        widest = keys**2 if self.measure == "lift" else 1
        found = variances * scale**2 + scores**2 * doubts
        return np.where((scale == 0) & (variances > 0), widest, found)

    def zero_scores(self) -> tuple[Floats, Floats] | None:
        """Two factors of the magnitude that an entry of 0 scores, if that is not always 0."""
        if self.measure != "correlation":
            return None
        left, right = (
            np.abs(totals.sums) * scale.factors / self._keys**0.5
            for totals, scale in zip(self._totals, self._scales, strict=True)
        )
        return left, right

    def _scale(self, totals: Totals, dust: Floats | float) -> _Scale:
        live, blurs = totals.squares > np.square(dust), np.zeros(len(totals.squares))
        if self.measure == "lift":
            live &= totals.sums**2 > _BALANCED**2 * totals.squares
            factors = _ratio(live.astype(np.float64), totals.sums)
            return _Scale(factors, totals.sum_variances * factors**2, blurs)
        spreads = totals.squares
        if self.measure == "correlation":
            spreads = spreads - totals.sums**2 / self._keys
            rounding = _EPSILON * (4 + self._keys / 8) * totals.squares
            narrow = live & (spreads < _NARROW * totals.squares)
            blurs[narrow] = rounding[narrow] / np.maximum(spreads, rounding)[narrow]
            live &= blurs < 1
        inverses = _ratio(live.astype(np.float64), spreads)
        return _Scale(np.sqrt(np.abs(inverses)), totals.square_variances * inverses**2 / 4, blurs)


def _ratio(above: Floats, below: Floats, least: Floats | None = None) -> Floats:
    below = below if least is None else np.maximum(below, least)
    return np.divide(above, below, out=np.zeros(below.shape), where=below != 0)
