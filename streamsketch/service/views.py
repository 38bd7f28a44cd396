"""Answering from consistent cuts, one query at a time, so that memory stays bounded."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from streamsketch.ingest.ledger import Cut, Ledger
from streamsketch.sketch.queries.view import Names, View
from streamsketch.sketch.results import Estimate, part_of


class CutView(View):
    """Of one cut. The whole product is kept for as long as the sketch stays the same."""

    max_entries = 1 << 23

    def __init__(self, cut: Cut, products: dict[int, Estimate]) -> None:
        super().__init__(cut.sketch)
        self.cut = cut
        self._products = products

    def product(self, a: Names = None, b: Names = None) -> Estimate:
        version = self.cut.sketch_version
        if a is None and b is None:
            if version not in self._products:
                self._products[version] = super().product()
            return replace(self._products[version], offsets=self.pair.offsets)
        if version not in self._products:
            return super().product(a, b)
        whole, left, right = self.product(), self.choose("a", a)[1], self.choose("b", b)[1]
        height, width = whole.values.shape
        return part_of(whole, np.arange(height)[left], np.arange(width)[right])


class Queries:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._lock = threading.Lock()
        self._products: dict[int, Estimate] = {}

    @contextmanager
    def view(self) -> Iterator[CutView]:
        needs_no_copy = self._ledger.sketch.state.freezes_in_place
        with self._lock, nullcontext() if needs_no_copy else self._ledger.taking_turns():
            view = CutView(self._ledger.cut(), self._products)
            if view.cut.sketch_version not in self._products:
                self._products.clear()
            try:
                yield view
            finally:
                del view.cut, view.pair  # a variable or a traceback must not keep the copy alive
