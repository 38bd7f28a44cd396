"""Answering from consistent cuts, one query at a time, so that memory stays bounded."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from streamsketch.ingest.ledger import Ledger, LedgerCut
from streamsketch.sketch.arguments import Measure, Names
from streamsketch.sketch.arrays import SIDES, SideName
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Estimate, part_of
from streamsketch.sketch.windows.spans import plan_for
from streamsketch.storage.progress import Progress


class CutView(View):
    """Of one cut. The whole product is kept for as long as the sketch stays the same."""

    max_entries = 1 << 23

    def __init__(self, taken: LedgerCut, products: dict[int, Estimate]) -> None:
        super().__init__(taken.sketch)
        self.progress = taken.progress
        self.sketch_version = taken.sketch_version
        self._products = products

    def estimate(
        self,
        sides: tuple[SideName, SideName],
        a: Names,
        b: Names,
        measure: Measure = "value",
        cells: str = "sum",
    ) -> Estimate:
        version, whole = self.sketch_version, a is None and b is None
        plain = (sides, measure, cells) == (SIDES, "value", "sum")
        plain &= self.plan == plan_for(self.cut.window, {})
        if not plain or not (whole or version in self._products):
            return super().estimate(sides, a, b, measure, cells)
        if version not in self._products:
            self._products[version] = super().estimate(sides, None, None)
        if whole:
            return self._products[version]
        left, right = self.question(sides, a, b).positions
        return self.judged(part_of(self._products[version], left, right), sides)


def main_sides(progress: Progress) -> tuple[SideName, SideName]:
    """The product that the page and the metrics are about: AᵀA if the service has no B."""
    return ("a", "a") if progress.origin.inputs.keys() == {"a"} else SIDES


class Queries:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lock = threading.Lock()
        self._products: dict[int, Estimate] = {}

    @contextmanager
    def view(self) -> Iterator[CutView]:
        needs_no_copy = self._ledger.sketch.cuts_share_memory
        with self._lock, nullcontext() if needs_no_copy else self._ledger.taking_turns():
            view = CutView(self._ledger.cut(), self._products)
            if view.sketch_version not in self._products:
                self._products.clear()
            try:
                yield view
            finally:
                del view.cut  # a variable or a traceback must not keep the old state alive
