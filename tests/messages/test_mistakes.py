"""What a user is told when a mapping does not fit its topic."""

import re

import pytest

from streamsketch.messages.mapper import MAX_CELLS
from tests.support.mapped import ITEMS, ORDER, TOTAL, Offline, Sent


@pytest.mark.parametrize(
    ("mapping", "message", "fault"),
    [
        (
            'row = "user"\ncolumn = "items.sku"\nvalue = 1',
            ORDER,
            "'items' is a list; .* each = 'items'",
        ),
        (
            ITEMS + 'value = "items.qyt"',
            ORDER,
            "did you mean 'qty'.*'items' has 'sku', 'qty', 'price'",
        ),
        (TOTAL, {"usr": 1, "total": 2}, "'user' is missing .*the event has 'usr', 'total'"),
        (TOTAL, {"user": 1, "sum": 2}, "none of the fields .*the event has 'user', 'sum'"),
        ('row = "user.id"\nvalues = ["n"]', {"user": 4}, "'user' is 4, which has no fields"),
        ('row = "$headers.u"\nvalues = ["n"]', Sent({}, None, {"v": "1"}), "'.headers' has 'v'"),
        ('row = "$key"\nvalues = ["n"]', Sent({"n": 1}, {"id": 1}), "bad_key.*such as '.key.id'"),
        ('row = "$key"\nvalues = ["n"]', Sent({"n": 1}, bytes([0, 0, 0, 7])), "not text or JSON"),
        (TOTAL, {"op": "c", "after": {"user": 1}}, 'set changes = "debezium"'),
        (TOTAL, {"user": 1, "total": "C9E="}, "bad_value.*decimal.handling.mode=string"),
        (TOTAL, {"user": 1, "total": {"scale": 2, "value": "!"}}, "bad_value.*not a decimal"),
        (TOTAL, {"user": 1, "total": {"scale": 10**9, "value": "AQ=="}}, "bad_value"),
        (TOTAL, '{"user": 1, "total": NaN}', "bad_value.*finite"),
        (TOTAL, {"user": 1, "total": "NaN"}, "bad_value"),
        (TOTAL, {"user": 1, "total": "1_000"}, "bad_value"),
        (TOTAL, '{"user": 1, "total": 1}\n{"user": 1, "tot', "malformed"),
        (TOTAL, b"\0\0\0\0\7\4u1", "schema 7 of a registry; set schema_registry"),
        (ITEMS + "value = 1", {"user": 1, "items": {"sku": "x"}}, "each needs a list"),
        (ITEMS + "value = 1", {"user": 1, "items": [{"sku": None}]}, "null.*exists = true"),
        (ITEMS + 'value = { product = ["n", "n"] }', ORDER | {"n": 1e9}, "beyond max_value"),
        (TOTAL + 'where = { tags = "x" }', {"tags": ["x"]}, "'tags', which is a list"),
        (TOTAL + "where = { n = { min = 1 } }", {"n": "many"}, "where 'n': a value is a number"),
        ('row = "x.id"\nvalues = ["n"]', {"x": '{"id": '}, "malformed: in the text of a field"),
        (
            'row = "x.id"\nvalues = ["n"]',
            {"x": "[" + " " * 2**20},
            "too_large: JSON inside a field",
        ),
        ('row = "x.id"\nvalues = ["n"]', {"x": "[" * 5000}, "too_large.*nested too deeply"),
        *(
            (
                'row = { time = "at" }\nvalues = ["n"]',
                {"at": at, "n": 1},
                f"bad_key: field 'at'.*{cause}",
            )
            for at, cause in (
                ("03/04/2026", "day or the month first"),
                (20260301, "not a time from 1973"),
                (20260301120000, "not a time from 1973"),
                ("soon", "not a date"),
                ("2026-02-30T00:00:00Z", "out of range"),
            )
        ),
    ],
    ids=lambda each: str(each)[-40:],
)
def test_a_rejection_teaches(tmp_path, mapping, message, fault):
    offline = Offline(tmp_path, mapping).send(message)
    offline.assert_holds([], rejected=1)
    assert re.search(fault, offline.faults[0])


def test_too_many_cells_are_refused_before_any_is_made(tmp_path):
    mapping = 'each = ["x", "y"]\nrow = "x"\ncolumn = "y"\nvalue = 1'
    offline = Offline(tmp_path, mapping).send({"x": [None] * 1001, "y": [0] * (MAX_CELLS // 1000)})
    assert offline.faults == ["too_large: the message would give more than 1,000,000 cells"]


@pytest.mark.parametrize(
    ("mapping", "messages", "notice", "cure"),
    [
        (
            'row = "user"\nvalues = ["total", "itmes"]',
            [{"user": 1, "total": 2, "items": 3}],
            "'itmes' of values",
            {"user": 1, "itmes": 3},
        ),
        (
            TOTAL + 'where = { tpye = { not = "test" } }',
            [{"user": 1, "total": 2}],
            "'tpye' of where",
            {"tpye": "test"},
        ),
        (
            TOTAL + 'where = { type = "x" }',
            [{"type": "X"}],
            "every event .* filtered",
            {"type": "x", "user": 1, "total": 1},
        ),
        (
            'row = "after.user"\nvalues = ["after.total"]',
            [{"op": "c", "after": {"user": 1, "total": 2}}] * 20,
            "Debezium's change events",
            None,
        ),
        (TOTAL, [{"user": 1, "total": 2, "__deleted": "false"}], "Debezium's", None),
    ],
)
def test_a_mapping_that_cannot_be_meant_gets_a_notice(tmp_path, mapping, messages, notice, cure):
    offline = Offline(tmp_path, mapping).send(*messages).restarted()
    (text,) = offline.answers.gram().notices
    assert re.search(notice, text)
    if cure:
        assert not offline.send(cure).ledger.notices


@pytest.mark.parametrize("top", ["", 'memory = "1MB"'])
@pytest.mark.parametrize("count", [3, 20_000])
def test_sides_that_share_no_key_get_a_notice_until_they_do(tmp_path, top, count):
    offline = Offline(tmp_path, TOTAL + '[b]\ntopic = "b"\n' + TOTAL, top)
    offline.send(*({"user": n, "total": 1} for n in range(count)))
    assert not offline.ledger.notices
    offline.send(*({"user": f"u{n}", "total": 1} for n in range(count)), topic="b")
    assert "A and B share no key" in offline.answers.product().notices[0]
    offline.send(*({"user": n, "total": 1} for n in range(count)), topic="b")
    assert not offline.ledger.notices
