"""How good the answer is, measured in the background so that a scrape only reads the result."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import StreamsketchError
from streamsketch.ingest.ledger import Ledger
from streamsketch.service.settings import WatchedPair
from streamsketch.service.views import CutView, Queries

# Reported when the product cannot be told from noise.
MAX_RELATIVE_ERROR = 10.0
# Measuring takes at most about this share of the time, however large the sketch.
_DUTY = 0.05


@dataclass(frozen=True)
class Quality:
    a_norm: float
    b_norm: float
    product_norm: float
    expected_error: float
    pairs: dict[WatchedPair, tuple[float, float]]

    @property
    def relative_error(self) -> float:
        if not self.expected_error:
            return 0.0
        return self.expected_error / max(
            self.product_norm, self.expected_error / MAX_RELATIVE_ERROR
        )


class QualityGauge:
    def __init__(
        self, ledger: Ledger, queries: Queries, watched: Sequence[WatchedPair], seconds: float
    ) -> None:
        self.latest: Quality | None = None
        self._ledger = ledger
        self._queries = queries
        self._watched = watched
        self._seconds = seconds
        self._measured_version: int | None = None

    def refresh(self) -> float:
        """Measure again if anything changed, and return how long to pause."""
        started = time.monotonic()
        if self._measured_version != self._ledger.version:
            try:
                with self._queries.view() as view:
                    self.latest = _measure(view, self._watched)
                    self._measured_version = view.cut.version
            except StreamsketchError:  # queries are refused too, and say why
                self.latest = None
        # The first figures should not wait a whole period behind the first messages.
        seconds = (
            self._seconds if self.latest and self.latest.product_norm else min(self._seconds, 1)
        )
        return max(seconds, (time.monotonic() - started) / _DUTY)


def _measure(view: CutView, watched: Sequence[WatchedPair]) -> Quality:
    a_square = b_square = product_square = variance = 0.0
    for block in view.blocks():
        a_square += float(np.vdot(block.a_norms, block.a_norms))
        b_square = float(np.vdot(block.b_norms, block.b_norms))
        product_square += float(np.vdot(block.values, block.values))
        variance += float(np.vdot(block.stderr, block.stderr))
    sketch, pairs = view.pair, {}
    for pair in watched:
        if pair.a in sketch.columns["a"] and pair.b in sketch.columns["b"]:
            entry = view.product([pair.a], [pair.b])
            pairs[pair] = entry.values.item(), entry.stderr.item()
    # On average the noise adds its variance to the estimate's square, so take that off again.
    squares = a_square, b_square, max(0.0, product_square - variance), variance
    a_norm, b_norm, product_norm, expected_error = map(math.sqrt, squares)
    return Quality(a_norm, b_norm, product_norm, expected_error, pairs)
