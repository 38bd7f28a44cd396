"""Consistent views of a sketch that is being updated."""

import threading

import numpy as np
import pytest

from streamsketch import ProductSketch
from streamsketch.ingest.ledger import Ledger
from streamsketch.library import as_sketch, pair_of
from streamsketch.service.views import Queries
from streamsketch.storage.inputs import Input
from streamsketch.storage.progress import Cursor, Progress


def new_ledger(**settings):
    progress = Progress.empty({"a": Input("a"), "b": Input("b")})
    progress.topics["a"].cursors[0] = Cursor(0, 0)
    ledger = Ledger(pair_of(ProductSketch(**settings)), progress)
    as_sketch(ledger.sketch).b.add([1], ["y"], [1])
    return ledger


def product_of(view):
    return view.marked(view.estimate(("a", "b"), None, None))


def add_one(ledger, columns):
    with ledger.changing(sketch_too=True) as progress:
        for name in columns:
            as_sketch(ledger.sketch).a.add([1], [name], [1])
        progress.topics["a"].cursors[0].position += 1


@pytest.mark.parametrize("method", ["countsketch", "sample"])
def test_an_answer_holds_exactly_the_offsets_that_it_names(method):
    ledger = new_ledger(method=method)
    queries, seen = Queries(ledger), set()
    writer = threading.Thread(target=lambda: [add_one(ledger, "pqrs") for _ in range(1500)])
    writer.start()
    while writer.is_alive():
        with queries.view() as view:
            product = product_of(view)
        assert np.all(product.values == product.offsets["a"][0])
        seen.add(product.offsets["a"][0])
    assert len(seen) > 3


def test_updates_go_on_while_a_query_holds_its_view():
    ledger = new_ledger()
    add_one(ledger, "p")
    with Queries(ledger).view() as view:
        add_one(ledger, "pq")
        assert product_of(view).values.tolist() == [[1]]
    assert as_sketch(ledger.sketch).product().values.tolist() == [[2], [1]]


def test_an_unchanged_sketch_is_not_multiplied_again():
    ledger = new_ledger()
    queries = Queries(ledger)

    def product():
        with queries.view() as view:
            return product_of(view)

    add_one(ledger, "p")
    first = product()
    with ledger.changing() as progress:  # as a transaction's marker does
        progress.topics["a"].cursors[0].position += 1
    assert product().values is first.values
    assert product().offsets == {"a": {0: 2}}
    add_one(ledger, "p")
    assert (product().values.item(), first.values.item()) == (2, 1)
