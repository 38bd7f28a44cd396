"""⟨a,b⟩: the entry itself."""

from streamsketch.sketch.arrays import Codes, Floats
from streamsketch.sketch.queries.measures.scorer import Scorer


class Value(Scorer):
    needs_totals = False
    ranks_by_magnitude = True

    def scores(self, values: Floats, left: Codes, right: Codes) -> Floats:
        return values

    def _propagated(self, values: Floats, variances: Floats, left: Codes, right: Codes) -> Floats:
        return variances
