"""The measures. Each is one class in a file of its own, and an entry in this table."""

from streamsketch.sketch.arguments import Measure
from streamsketch.sketch.queries.measures.affinity import Affinity
from streamsketch.sketch.queries.measures.correlation import Correlation
from streamsketch.sketch.queries.measures.cosine import Cosine
from streamsketch.sketch.queries.measures.jaccard import Jaccard
from streamsketch.sketch.queries.measures.lift import Lift
from streamsketch.sketch.queries.measures.llr import LogLikelihoodRatio
from streamsketch.sketch.queries.measures.rate import Rate
from streamsketch.sketch.queries.measures.scorer import Scorer
from streamsketch.sketch.queries.measures.value import Value

SCORERS: dict[Measure, type[Scorer]] = {
    "value": Value,
    "cosine": Cosine,
    "correlation": Correlation,
    "lift": Lift,
    "jaccard": Jaccard,
    "rate": Rate,
    "llr": LogLikelihoodRatio,
    "affinity": Affinity,
}

__all__ = ["SCORERS", "Scorer"]
