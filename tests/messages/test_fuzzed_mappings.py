import copy

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.fuzzing import DOCUMENTS, SEEDS, check_mapped, check_sums
from tests.support.mapped import as_bytes

_EDGES = [
    None,
    True,
    0,
    -1,
    2**64 - 1,
    1e308,
    float("nan"),
    float("inf"),
    "",
    "1e999",
    "9" * 199,
    "{",
    "[1]",
]
_EDGES += ["AA==", "0001-01-01", "9999-12-31T24:00:00", "u", "t", "\ud800", '{"user": 1}']
_NAMES = [
    "scale",
    "value",
    "schema",
    "payload",
    "type",
    "fields",
    "field",
    "name",
    "items",
    "op",
    "id",
]
_VALUES = st.recursive(
    st.sampled_from(_EDGES),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(_NAMES), inner, max_size=3)
    ),
    max_leaves=4,
)


def test_every_seed_gives_cells():
    assert all(map(check_mapped, SEEDS))


@settings(max_examples=300)
@given(st.sampled_from(SEEDS), st.integers(0, 150), st.integers(0, 4), st.binary(max_size=6))
def test_damaged_bytes(seed, at, removed, inserted):
    at %= len(seed)
    check_mapped(seed[:at] + inserted + seed[at + removed :])


@settings(max_examples=400)
@given(st.sampled_from(DOCUMENTS), st.lists(st.integers(0, 9), min_size=1, max_size=5), _VALUES)
def test_any_value_in_any_place(document, steps, value):
    node = document = copy.deepcopy(document)
    for step in steps:
        if node and isinstance(node, dict | list):
            parent, at = node, [*node][step % len(node)] if isinstance(node, dict) else 0
            node = parent[at]
    parent[at] = value
    check_mapped(as_bytes(document))
    check_mapped(msgpack.packb(document, unicode_errors="replace"))


def test_the_sums_stay_finite_and_can_be_stored():
    check_sums()
