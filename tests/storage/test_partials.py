import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsketch import ProductSketch
from streamsketch.ingest.workers.draft import PartialDraft
from streamsketch.library import as_sketch, pair_of
from streamsketch.storage.inputs import Input
from streamsketch.storage.partials import decode_part
from streamsketch.storage.progress import Progress
from tests.support.reading import check_partial
from tests.support.reference import METHODS
from tests.support.streams import assert_same_product

COLUMNS = 20


def drafted(empty, cells):
    """A draft and the library's sketch of the same cells, in columns of very unequal weight."""
    draft = PartialDraft(pair_of(empty), Progress.empty({"a": Input("a"), "b": Input("b")}))
    expected, random = empty.copy(), np.random.default_rng(cells)
    for side in "abab":
        keys, values = random.integers(cells // 4, size=cells // 4), random.normal(size=cells // 4)
        columns = random.zipf(1.5, len(keys)) % COLUMNS
        for sketch in (as_sketch(draft.ledger.sketch), expected):
            getattr(sketch, side).add(keys, columns, values)
            getattr(sketch, side).add_rows([0], [[1.0, 2.0]])
    return draft, expected


@pytest.mark.parametrize("cells", [4, 400, 10_000, 400_000])
@pytest.mark.parametrize("method", ["countsketch", "sparse-jl", "sample"])
def test_a_partial_is_about_the_smaller_of_its_cells_and_the_sketch(method, cells):
    empty = ProductSketch(256, method=method, budget=5000 if method == "sample" else None)
    draft, expected = drafted(empty, cells)
    headers = 2000
    assert sum(map(len, draft.messages(10**6))) <= min(18 * cells, expected.nbytes) + headers


@pytest.mark.parametrize("method", METHODS)
def test_a_split_partial_has_each_column_in_one_message(method):
    empty = ProductSketch(128, method=method, budget=300 if method == "sample" else None)
    draft, expected = drafted(empty, 4000)
    messages, total = draft.messages(3000), empty
    parts = list(map(decode_part, messages))
    named = [(part.piece().side, name) for part in parts for name in part.piece().columns]
    assert len(named) == len(set(named)) == 2 * COLUMNS
    assert len(parts) > 2
    assert [part.last for part in parts] == [False] * (len(parts) - 1) + [True]
    for message in messages:
        total = check_partial(message, total)
    assert_same_product(total.product(), expected.product())


_EMPTY = [ProductSketch(4), ProductSketch(method="sample", budget=9)]
_SEEDS = [(each, empty) for empty in _EMPTY for each in drafted(empty, 24)[0].messages(200)]


@settings(max_examples=1000)
@given(st.sampled_from(_SEEDS), st.integers(1, 700), st.binary(min_size=1, max_size=3))
def test_fuzzed_partials_are_added_or_refused(seed, back, changed):
    message, empty = seed
    check_partial(message[:-back] + changed + message[-back:][len(changed) :], empty)
