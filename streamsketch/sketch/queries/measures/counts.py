"""The errors of counts of keys, for the measures that are made from those."""

import numpy as np

from streamsketch.sketch.arrays import Floats
from streamsketch.sketch.queries.measures.scorer import ratio

_MISSED_KEYS = 2


def variances_of_rest(counts: Floats, variances: Floats, of_part: Floats) -> Floats:
    """Of the keys that remain when a part, which has the variance `of_part`, is taken from a count.

    Keys are sampled independently, so the parts' variances add up. A sample may show none of the
    rest, so this allows for two keys that it missed.
    """
    # A key of weight w adds w to a count, and w·(w − 1) to its variance.
    weights = 1 + ratio(variances, counts)
    missed = np.where(variances > 0, _MISSED_KEYS * weights * (weights - 1), of_part)
    found: Floats = np.maximum(0, variances - of_part) + missed
    return found
