import re
import tomllib

import pytest

from tests.support.inprocess import nonzero, publish, serving
from tests.support.mapped import TOTAL, Sent
from tests.support.schemas import ORDER, avro
from tests.support.tools import one_line_error, run_cli

HOSTILE = '\x1b[2J"\n'
VIEWS = [
    {"id": f"e{n}", "user": {"id": n % 3}, "page": f"/p{n % 2}", "at": 1772341200 + n}
    for n in range(6)
]


def topics_with(kafka, *contents):
    names = [kafka.new_topic(2) for _ in contents]
    for name, messages in zip(names, contents, strict=True):
        publish(kafka, name, messages)
    return names


def preview(kafka, *arguments):
    result = run_cli("preview", "--brokers", kafka.address, *arguments)
    assert (result.returncode, result.stderr) == (0, "")
    assert "\x1b" not in result.stdout
    return result.stdout


def test_it_shows_what_each_message_gives_and_changes_nothing(apache_kafka, tmp_path, client):
    orders = [{"user": 1, "total": -2.5, "ok": True}, {"ok": False}, {"ok": True, HOSTILE: 1}]
    a, b = topics_with(
        apache_kafka,
        [{"row": HOSTILE, "values": {"x": 1}}, {"row": 1, "column": "y", "value": 2}],
        orders,
    )
    text = f'state = "{tmp_path}/state"\n[a]\ntopic = "{a}"\n'
    text += f'[b]\ntopic = "{b}"\nwhere = {{ ok = true }}\n'
    (tmp_path / "c.toml").write_text(text + TOTAL.replace('"total"', '"total", "itmes"'))
    lines = [
        line.strip()
        for line in preview(
            apache_kafka, tmp_path / "c.toml", "-n1", "--client", client
        ).splitlines()
    ]
    assert lines == [
        f"topic '{a}', for A: 2 messages; 2 applied, 0 rejected, 0 skipped",
        "partition 0, offset 0",
        f"A[{HOSTILE!r}, 'x'] += 1",
        "1 other message not shown; -n N shows N",
        "",
        f"topic '{b}', for B: 3 messages; 1 applied, 1 rejected (1 missing_field), "
        "1 skipped (1 filtered)",
        "partition 0, offset 0",
        "B[1, 'total'] -= 2.5",
        "partition 0, offset 1",
        "skipped: it does not pass where",
        "partition 0, offset 2",
        f"rejected as missing_field: field 'user' is missing; the event has 'ok', {HOSTILE!r}",
        "",
        f"A: 2 columns and 2 keys, such as {HOSTILE!r}, 1",
        "B: 1 column and 1 key, such as 1",
        "A and B share 1 key",
        "note: no message has had a number in the field 'itmes' of values, "
        "so B has no such column; check its spelling",
    ]
    assert [each.name for each in tmp_path.iterdir()] == ["c.toml"]
    with apache_kafka.admin() as admin:
        assert not any(a in str(group) for group in admin.list_groups())


@pytest.mark.parametrize(
    ("orders", "found", "expected"),
    [
        (
            [{"no": 7, "customer": "1", "total": 2.5, HOSTILE: 1}],
            "JSON",
            {("/p0", "total"): 2.5, ("/p0", HOSTILE): 1},
        ),
        ([{"user": 2, "items": [{"sku": "pen", "qty": 3}]}], "text in a list", {("/p0", "pen"): 3}),
        ([Sent({"total": "4.5"}, {"user": 2})], "$key.user", {("/p0", "total"): 4.5}),
        (
            [
                {
                    "op": "u",
                    "before": {"id": 9, "user_id": 1, "total": 1},
                    "after": {"id": 9, "user_id": 1, "total": 5},
                }
            ],
            "Debezium change events",
            {("/p0", "total"): 4},
        ),
    ],
    ids=["fields", "line items", "key", "changes"],
)
def test_with_only_the_topics_it_prints_a_config_that_works(
    apache_kafka, tmp_path, orders, found, expected
):
    a, b = topics_with(apache_kafka, VIEWS, orders)
    text = preview(apache_kafka, "--topic-a", a, "--topic-b", b)
    assert found in text
    assert "'/p0', '/p1'" in text
    with serving(apache_kafka, tmp_path, text) as service:
        assert {pair: v for pair, v in nonzero(service).items() if pair[0] == "/p0"} == expected


def test_it_says_what_avro_needs_and_names_a_missing_topic(apache_kafka):
    a, b = topics_with(apache_kafka, [avro(ORDER, {"user": "u", "total": 1}, 7)], [])
    text = preview(apache_kafka, "--topic-a", a, "--topic-b", b)
    assert "schema 7 of a registry; set schema_registry" in text
    assert tomllib.loads(text)["b"] == {"topic": b}
    result = run_cli("preview", "--brokers", apache_kafka.address, "--topic-a=absent")
    assert one_line_error(result, 1).endswith("topic 'absent' does not exist\n")


def test_a_draft_suggests_the_lines_that_it_cannot_decide_on(apache_kafka):
    kinds, at = ["paid", HOSTILE, "paid", "paid"], [f"2026-03-0{n}T00:00:00Z" for n in (1, 2, 3, 3)]
    events = [
        {"event_id": f"e{min(n, 2)}", "user": "u1", "type": kinds[n], "at": at[n], "total": 1}
        for n in range(4)
    ]
    a, b = topics_with(apache_kafka, events, events)
    text = preview(apache_kafka, "--topic-a", a, "--topic-b", b)
    suggested = dict(re.findall(r"^# .*: (\w+) = (.*)", text, re.M))
    assert tomllib.loads("\n".join(f"{name} = {value}" for name, value in suggested.items())) == {
        "event_id": "event_id",
        "where": {"type": "paid"},
        "row": ["user", {"time": "at"}],
    }
    assert tomllib.loads(text)["b"] == {"topic": b, "row": "user", "values": ["total"]}
