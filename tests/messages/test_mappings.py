"""Each kind of message that a mapping reads, alone and in combination."""

import base64
import json
from decimal import Decimal

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.mapped import ITEMS, ORDER, TOTAL, Offline, Sent


def base64_of(unscaled):
    return base64.b64encode(unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True)).decode()


def decimal_schema(name, scale):
    kind = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
    return kind | {"field": name, "parameters": {"scale": str(scale)}}


def enveloped(payload, *fields):
    return {"schema": {"type": "struct", "fields": list(fields)}, "payload": payload}


LINES = {
    "type": "array",
    "field": "items",
    "items": {"type": "struct", "fields": [decimal_schema("price", 3)]},
}
DAY = {"type": "int32", "name": "io.debezium.time.Date", "field": "day"}
READ = {
    "line items times prices": (
        ITEMS + 'value = { product = ["items.qty", "items.price", 100] }',
        ORDER,
        [("u", "pen", 300), ("u", "ink", 400)],
    ),
    "an order with no items": (
        ITEMS + "value = 1",
        [{"user": "u", "items": e} for e in ([], None)],
        [],
    ),
    "a list of plain names": (
        'each = "tags"\nrow = "user"\ncolumn = "tags"\nvalue = 1\nprefix = "tag="',
        {"user": 1, "tags": ["x", 7, "x", True]},
        [(1, "tag=x", 2), (1, "tag=7", 1), (1, "tag=true", 1)],
    ),
    "lists within lists": (
        'each = ["orders", "orders.items"]\nrow = "orders.user"\n'
        'column = "orders.items.sku"\nvalue = "n"',
        {"n": 2, "orders": [ORDER, {"user": "v", "items": [{"sku": "pad"}]}]},
        [("u", "pen", 2), ("u", "ink", 2), ("v", "pad", 2)],
    ),
    "a field that only begins like the list": (
        ITEMS + 'value = "items_total"',
        ORDER | {"items_total": 5},
        [("u", "pen", 5), ("u", "ink", 5)],
    ),
    "a decimal inside a line item": (
        ITEMS + 'value = "items.price"',
        enveloped({"user": "u", "items": [{"sku": "pen", "price": base64_of(-1250)}]}, LINES),
        [("u", "pen", -1.25)],
    ),
    "JSON text that holds JSON text": (
        'each = "body.items"\nrow = "body.who.id"\ncolumn = "body.items.sku"\nvalue = 1',
        {"body": json.dumps({"who": '{"id": 4}', "items": json.dumps(ORDER["items"])})},
        [(4, "pen", 1), (4, "ink", 1)],
    ),
    "an envelope around text": (
        TOTAL,
        {"schema": {"type": "string"}, "payload": '{"user": 1, "total": 2}'},
        [(1, "total", 2)],
    ),
    "a path through the envelope reads names as they were sent": (
        'row = ["payload.id", "payload.day"]\nvalues = ["payload.total"]',
        enveloped(
            {"id": "Bw==", "day": 20513, "total": "C9E="},
            decimal_schema("id", 0),
            DAY,
            decimal_schema("total", 2),
        ),
        [(("Bw==", 20513), "payload.total", 30.25)],
    ),
    "a path within the envelope reads what they mean": (
        'row = "id"\ncolumn = "day"\nvalue = 1',
        enveloped({"id": "Bw==", "day": 20513}, decimal_schema("id", 0), DAY),
        [(7, "2026-03-01", 1)],
    ),
    "a field named payload": (
        'row = "payload.user"\nvalues = ["n"]',
        enveloped({"payload": '{"user": 3}', "n": 2}),
        [(3, "n", 2)],
    ),
    "a decimal with its own scale": (
        TOTAL,
        {"user": 1, "total": {"scale": 1, "value": "/w=="}},
        [(1, "total", -0.1)],
    ),
    "numbers in quotes": (
        TOTAL,
        [{"user": 1, "total": e} for e in ("1e2", " -.5", "+3")],
        [(1, "total", 102.5)],
    ),
    "lines, with Windows' ends and NaN": (
        TOTAL,
        '\ufeff{"user": 1, "total": 2, "x": -Infinity}\r\n\r\n[{"user": 1, "total": 3, "x": NaN}]',
        [(1, "total", 5)],
    ),
    "JSON that is only spread over lines": (
        TOTAL,
        '{"x": {}\n, "user": 1, "total": 2}',
        [(1, "total", 2)],
    ),
    "JSON after five bytes": (TOTAL, b'\0\0\0\0\7{"user": 1, "total": 2}', [(1, "total", 2)]),
    "the record's parts": (
        'row = ["$key", "$headers.shop.id", { time = "$timestamp" }]\n'
        'column = "$topic"\nvalue = "$headers.n"',
        Sent({}, "k", {"shop.id": "7", "n": "2.5"}),
        [(("k", 7, "2026-03-01T05:00:00Z"), "t", 2.5)],
    ),
    "a field that is named like a part of the record": (
        'row = "$key"\nvalues = ["$timestamp"]',
        Sent({"$key": "mine", "$timestamp": 3}, "k"),
        [("mine", "$timestamp", 3)],
    ),
    "MessagePack with its own times": (
        'row = { time = "at", every = "1h" }\nvalues = ["n"]',
        msgpack.packb({"at": msgpack.Timestamp(3601, 5), "n": 1}),
        [("1970-01-01T01:00:00Z", "n", 1)],
    ),
}


@pytest.mark.parametrize("copies", [1, 20], ids=["alone", "in bulk"])
@pytest.mark.parametrize("case", READ)
def test_read(tmp_path, case, copies):
    mapping, message, cells = READ[case]
    offline = Offline(tmp_path, mapping).send(*[message] * copies)
    offline.assert_holds(cells * copies)
    assert offline.status["applied"] == copies


@pytest.mark.parametrize(
    ("path", "key"),
    [
        ("$key", "u 1"),
        ("$key", '"u 1"'),
        ("$key", {"schema": {"type": "string"}, "payload": "u 1"}),
        ("$key.user.id", {"user": {"id": "u 1"}}),
        ("$key.id", enveloped({"id": "u 1"})),
        ("$key.id", b'\0\0\0\0\1{"id": "u 1"}'),
        ("$key.id", msgpack.packb({"id": "u 1"})),
    ],
)
def test_keys_in_each_spelling(tmp_path, path, key):
    offline = Offline(tmp_path, f'row = "{path}"\nvalues = ["n"]').send(Sent({"n": 2}, key))
    offline.assert_holds([("u 1", "n", 2)])


@pytest.mark.parametrize(
    "spelling",
    [
        *("2026-03-01T05:00:00.250Z", "2026-03-01 06:00:00,25+01", "1 Mar 2026 5:00:00.25 AM"),
        *(1772341200.25, 1772341200250, "1772341200250", 1772341200250000, 1772341200250000000),
    ],
)
def test_an_instant_in_any_spelling_is_one_key_and_lies_in_one_period(tmp_path, spelling):
    parts = ", ".join(f'{{ time = "at"{e} }}' for e in ("", ', every = "2h"', ', every = "1w"'))
    offline = Offline(tmp_path, f'row = [{parts}]\nvalues = ["n"]').send({"at": spelling, "n": 1})
    key = "2026-03-01T05:00:00.25Z", "2026-03-01T04:00:00Z", "2026-02-26T00:00:00Z"
    offline.assert_holds([(key, "n", 1)])


@given(st.integers(-(10**15), 10**15), st.integers(0, 12))
@settings(max_examples=30)
def test_decimals_equal_pythons(tmp_path_factory, unscaled, scale):
    message = enveloped({"user": 1, "total": base64_of(unscaled)}, decimal_schema("total", scale))
    sketch = Offline(tmp_path_factory.mktemp("d"), TOTAL).send(message).sketch.copy()
    sketch.b.add([1], ["one"], [1])
    assert sketch.product().values.item() == float(Decimal(unscaled).scaleb(-scale))


@pytest.mark.parametrize(
    ("where", "passing", "failing"),
    [
        ('type = "paid"', [{"type": "paid"}], [{"type": "Paid"}, {"type": None}, {}, {"type": 1}]),
        ('type = ["x", 7]', [{"type": "x"}, {"type": 7.0}, {"type": "7"}], [{"type": "y"}]),
        ('type = "7"', [{"type": 7}], [{"type": "07"}]),
        ("ok = true", [{"ok": True}, {"ok": "true"}], [{"ok": False}, {"ok": "no"}]),
        (
            "n = { min = 0, max = 2 }",
            [{"n": 0}, {"n": "2.0"}],
            [{"n": -1}, {"n": 2.1}, {"n": None}],
        ),
        ('name = { not = ["a", "é"] }', [{"name": "b"}, {}], [{"name": "a"}, {"name": "e\u0301"}]),
        ("x = { exists = true }", [{"x": 0}, {"x": []}], [{"x": None}, {}]),
        ("x = { exists = false }", [{"x": None}, {}], [{"x": 0}]),
        (
            'who.kind = "a", "who.n" = { min = 1 }',
            [{"who": {"kind": "a", "n": 1}}],
            [{"who": {"kind": "a"}}],
        ),
    ],
)
def test_where(tmp_path, where, passing, failing):
    """An event that does not pass need not have the mapping's other fields."""
    offline = Offline(tmp_path, f"{TOTAL}where = {{ {where} }}")
    offline.send(*(each | {"user": 1, "total": 1} for each in passing), *failing)
    offline.assert_holds([(1, "total", len(passing))], filtered=len(failing))
    assert offline.status["applied"] == len(passing)


def test_where_on_a_header_and_on_elements(tmp_path):
    where = 'where = { "$headers.v" = 2, "items.qty" = { min = 2 } }'
    offline = Offline(tmp_path, f"{ITEMS}value = 1\n{where}")
    offline.send(Sent(ORDER, None, {"v": "2"}), Sent({}, None, {"v": "1"}), ORDER)
    offline.assert_holds([("u", "pen", 1)], filtered=3)


def test_a_null_key_joins_nothing_and_the_rest_of_its_list_applies(tmp_path):
    offline = Offline(tmp_path, 'row = ["shop", "user.id"]\ncolumn = "page"\nvalue = 1')
    good = {"shop": 1, "user": {"id": 2}, "page": "p"}
    offline.send([good, good | {"shop": None}, good | {"user": None}], {"shop": 1, "user": None})
    offline.assert_holds([((1, 2), "p", 1)], null_key=3)


SEVERAL = """
[[a]]
topic = "t"
row = "user"
column = "country"
prefix = "country="
value = 1
where = { country = { exists = true } }
[[a]]
topic = ["t", "other"]
row = "user"
values = ["total"]
where = { total = { min = 1 } }
"""


def test_several_mappings_take_a_message_whole_or_not_at_all(tmp_path):
    offline = Offline(tmp_path, SEVERAL).send(
        {"user": 1, "country": "fr", "total": 2},
        {"user": 2, "country": None, "total": 3},
        {"user": 3, "total": 0},
        {"user": 4, "country": "new", "total": "x"},
    )
    offline.send({"user": 1, "country": "de", "total": 5}, topic="other")
    cells = [(1, "country=fr", 1), (1, "total", 7), (2, "total", 3)]
    offline.assert_holds(cells, rejected=1, filtered=1)
    assert offline.sketch.a.columns == ["country=fr", "total"]


def test_mappings_and_topics_share_one_limit_on_columns(tmp_path):
    offline = Offline(tmp_path, SEVERAL, 'memory = "1MB"\nmax_columns = 1')
    offline.send({"user": 1, "country": "fr", "total": 2}).assert_holds([], rejected=1)
    assert not offline.sketch.a.columns
