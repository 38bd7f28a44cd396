"""What the measures share that multiply an entry by a factor for each of its columns.

Their errors come from the delta method. A sample's totals err in the same direction as its entries,
and leaving that out makes the errors cautious.
"""

from typing import NamedTuple

import numpy as np

from streamsketch.sketch.arrays import Flags, Floats
from streamsketch.sketch.methods.factors import Totals
from streamsketch.sketch.queries.measures.scorer import ratio

NO_DUST = (0.0, 0.0)


class Scale(NamedTuple):
    """For each column: what its entries are multiplied by, and that factor's relative variance."""

    factors: Floats
    doubts: Floats

    @classmethod
    def by_root_of(cls, squares: Floats, variances: Floats, is_live: Flags) -> "Scale":
        inverses = ratio(is_live.astype(np.float64), squares)
        return cls(np.sqrt(np.abs(inverses)), variances * inverses**2 / 4)


def above_dust(totals: Totals, dust: Floats | float) -> Flags:
    return totals.squares > np.square(dust)


def scaled_variances(
    scores: Floats, variances: Floats, factors: Floats, doubts: Floats, widest: float = 1
) -> Floats:
    """Where the sample missed a whole column, the score could be anything, and gets `widest`."""
    found = variances * factors**2 + scores**2 * doubts
    return np.where((factors == 0) & (variances > 0), widest, found)
