import json
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsketch.messages import packed
from streamsketch.messages.documents import MAX_MESSAGE_BYTES
from streamsketch.messages.mapping import FieldMapping
from streamsketch.sketch.updates import make_cells, make_rows
from tests.support import reference
from tests.support.bad_messages import BAD_MESSAGES, GOOD, PACKED
from tests.support.reading import MAPPINGS, check_message, columns_of, fold
from tests.support.streams import cell


def as_json(document):
    return json.dumps(document).encode()


def assert_holds(sketch, cells):
    expected = {}
    for row, name, value in cells:
        column = value * reference.column(row, "countsketch", sketch.size, 0)
        expected[name] = expected.get(name, 0) + column
    assert columns_of(sketch) == {name: each.tolist() for name, each in expected.items()}


@pytest.mark.parametrize("encode", [as_json, msgpack.packb])
@pytest.mark.parametrize("copies", [1, 40], ids=["alone", "in bulk"])
@pytest.mark.parametrize(
    ("document", "cells"),
    [
        ({"row": "u1", "column": "x", "value": 2.5}, [("u1", "x", 2.5)]),
        ({"row": "42", "column": 7, "value": 5, "old": 1}, [(42, "7", 4)]),
        ({"row": -3, "values": {"x": 2, "y": 9}}, [(-3, "x", 2), (-3, "y", 9)]),
        ({"row": 2**64 - 1, "values": {"x": 5}, "old": {"x": 2}}, [(2**64 - 1, "x", 3)]),
        ({"row": ["JFK", 5], "column": "e\u0301", "value": 1}, [(("JFK", "5"), "é", 1)]),
        ([GOOD, {"row": 1.0, "values": {"new": 2}}], [(1, "new", 3)]),
        ({"rows": ["u", 7], "columns": ["x", "x"], "values": [1, 2]}, [("u", "x", 1), (7, "x", 2)]),
        ([], []),
    ],
)
def test_each_native_form_adds_its_cells(document, cells, encode, copies):
    sketch, rejected = fold([encode(document)] * copies, size=64)
    assert not rejected
    assert_holds(sketch, cells * copies)


def test_packed_batches_written_from_the_manual_are_read():
    keys, shared = struct.pack("<2q", 7, -1), {"version": 1, "key_type": "int64"}
    shared |= {"keys": keys, "columns": ["x", "y"]}
    cells = {"layout": "cells", "codes": struct.pack("<2H", 1, 0)}
    cells["values"] = struct.pack("<2d", 10, 20)
    rows = {"layout": "rows", "values": struct.pack("<4d", 1, 2, 3, 4)}
    sketch, _ = fold([msgpack.packb(shared | each) for each in (cells, rows)], size=64)
    assert_holds(sketch, [(7, "x", 1), (7, "y", 12), (-1, "x", 23), (-1, "y", 4)])


@pytest.mark.parametrize("limit", [400, 2000, 10**6])
@pytest.mark.parametrize("layout", ["cells", "rows"])
def test_packing_stays_under_the_limit_and_loses_nothing(layout, limit):
    matrix = np.random.default_rng(0).integers(1, 9, (30, 70))
    cells = [(f"k{i}", f"c{j}", value) for (i, j), value in np.ndenumerate(matrix)]
    if layout == "cells":
        update = make_cells(*zip(*cells, strict=True), 1e15)
    else:
        names = [f"c{j}" for j in range(70)]
        update = make_rows([f"k{i}" for i in range(30)], matrix, names, 1e15)
    payloads, counts = zip(*packed.pack(update, limit), strict=True)
    assert max(map(len, payloads)) <= limit
    assert sum(counts) == matrix.size
    assert_holds(fold(payloads, size=16)[0], cells)


@pytest.mark.parametrize("copies", [1, 40], ids=["alone", "in bulk"])
@pytest.mark.parametrize(
    ("mapping", "event", "outcome"),
    [
        (MAPPINGS[2], {"user": {"id": 4}, "row": "r", "column": "p"}, [((4, "r"), "p", 1)]),
        (MAPPINGS[2], {"user.id": 4, "user": {"id": 5}, "row": 1, "column": 2}, [((4, 1), "2", 1)]),
        (MAPPINGS[1], {"row": 1, "column": "p", "value": True, "more": [{}]}, [(1, "p", 1)]),
        (MAPPINGS[1], {"row": 1, "column": "p", "value": None}, []),
        (MAPPINGS[3], [{"row": 1, "value": 2}, {"row": 1, "value": 3}], [(1, "value", 5)]),
        (MAPPINGS[3], {"row": 1, "user": {"id": 3}, "value": None}, [(1, "user.id", 3)]),
        (MAPPINGS[3], {"row": 1, "valeu": 2}, "missing_field"),
        (MAPPINGS[2], {"user": 4, "row": 1, "column": "p"}, "missing_field"),
        (MAPPINGS[1], {"row": None, "column": "p", "value": 1}, []),
        (MAPPINGS[1], {"row": 1.5, "column": "p", "value": 1}, "bad_key"),
        (MAPPINGS[1], {"row": 1, "column": "p", "value": "1"}, [(1, "p", 1)]),
        (MAPPINGS[1], {"row": 1, "column": "p", "value": "1,5"}, "bad_value"),
        (FieldMapping(("id",), "id", "id"), {"id": 3}, [(3, "3", 3)]),
    ],
)
def test_mapping(mapping, event, outcome, copies):
    sketch, rejected = fold([as_json(event)] * copies, mapping, size=64)
    refused = isinstance(outcome, str)
    assert list(rejected.values()) == ([outcome] * copies if refused else [])
    assert_holds(sketch, [] if refused else outcome * copies)


@pytest.mark.parametrize(("payload", "reason"), BAD_MESSAGES, ids=lambda each: str(each)[:60])
def test_a_bad_message_in_a_chunk_leaves_its_neighbours_alone(payload, reason):
    good = [cell(1, "x", 1)] * 20
    sketch, rejected = fold([*good, payload, *good], size=4, max_columns=8)
    assert rejected == {20: reason}
    assert_holds(sketch, [(1, "x", 40)])


def test_the_size_limit_is_exact_also_for_the_usual_shapes():
    largest = cell(1, "x", 1).ljust(MAX_MESSAGE_BYTES)
    assert fold([largest, largest + b" "])[1] == {1: "too_large"}


_edges = [2**63, 2**64 - 1, -(2**63), 1e15, 2e15, 0.5, -0.0, "", "42", "042", "e\u0301", "1\n2"]
_scalars = st.sampled_from([None, True, *_edges]) | st.integers(-2, 2) | st.text(max_size=2)
_fields = st.sampled_from(["row", "column", "value", "values", "old", "user", "id", "user.id"])
_documents = st.recursive(
    _scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_fields, inner, max_size=4),
    max_leaves=6,
)
_USUAL = [GOOD, {"row": "k", "values": {"x": 1}}, GOOD | {"user": {"id": 3}}]
_near_misses = st.builds(
    lambda usual, change: usual | change,
    st.sampled_from(_USUAL),
    st.dictionaries(_fields, _scalars | _documents, max_size=2),
)


@settings(max_examples=400)
@given(
    st.sampled_from(MAPPINGS),
    st.sampled_from([as_json, msgpack.packb]),
    st.lists(st.tuples(_near_misses, st.sampled_from([1, 17])), min_size=1, max_size=4),
)
def test_typed_decoding_agrees_with_the_general_reader(mapping, encode, repeats):
    payloads = [encode(document) for document, copies in repeats for _ in range(copies)]
    (quick, faults), (general, general_faults) = (
        fold(payloads, mapping, shapes, size=8, max_columns=3) for shapes in (True, False)
    )
    assert faults == general_faults
    assert quick.a.columns == general.a.columns
    assert quick.gram().values == pytest.approx(general.gram().values)


_SEEDS = [*map(as_json, _USUAL), *map(msgpack.packb, [*_USUAL, PACKED])]


@settings(max_examples=500)
@given(st.sampled_from(_SEEDS), st.integers(0, 100), st.integers(0, 4), st.binary(max_size=6))
def test_fuzzed_bytes_apply_whole_or_leave_no_trace(seed, at, removed, inserted):
    check_message(seed[:at] + inserted + seed[at + removed :])


@settings(max_examples=300)
@given(st.sampled_from(sorted(PACKED)), _documents | st.binary(max_size=24), _documents)
def test_fuzzed_documents_apply_whole_or_leave_no_trace(field, value, document):
    check_message(msgpack.packb(PACKED | {field: value}))
    check_message(as_json(document))
