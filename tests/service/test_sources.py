"""Mappings that are refused at the start, and changes to them at a restart."""

import pytest

from streamsketch.errors import IncompatibleError, UsageError
from tests.support.mapped import ITEMS, TOTAL, Offline

ONE = {"user": 1, "total": 2}


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ('prefix = "x"', "a mapping needs row"),
        ('row = { tim = "at" }\nvalues = ["n"]', "a table in row looks like"),
        (
            'row = { time = "at", every = "1 month" }\nvalues = ["n"]',
            "every is a whole number with",
        ),
        (ITEMS + 'value = { sum = ["x"] }', "a table in value looks like"),
        (ITEMS + "value = { product = [] }", "product needs"),
        (TOTAL + "where = { n = { min = 0, mx = 1 } }", "takes min, max, not, exists"),
        (TOTAL + 'where = { n = { min = "a" } }', "min and max are numbers"),
        (TOTAL + "where = { n = [] }", "takes text, numbers or flags"),
        (TOTAL + "where = { at = 2026-01-01 }", "takes text, numbers or flags"),
        (TOTAL + 'changes = "cdc"', "a.changes"),
        (TOTAL + 'eahc = "x"', "did you mean 'each'"),
        (TOTAL + "remember_ids = 5", "remember_ids needs event_id"),
        (TOTAL + 'framing = "none"', "needs schema"),
        (TOTAL + 'schema = "absent.avsc"', "absent.avsc cannot be used: No such file"),
        (TOTAL + 'topic_pattern = "("', "not a regular expression"),
        (TOTAL + 'topic_pattern = ".*"\n[dead_letters]\ntopic = "dead"', "cannot also be an input"),
        (TOTAL + '[b]\ntopic = "t"\nchanges = "debezium"\n' + TOTAL, "same setting of changes"),
        ('[a]\ntopic = ["t", "t"]', "twice with one mapping"),
        ('[[a]]\ntopic = "t"\n[[a]]\ntopic = "t"\n' + TOTAL, "both native messages and mapped"),
        (
            f'[[a]]\ntopic = "t"\n{TOTAL}changes = "upsert"\n[[a]]\ntopic = "u"\n{TOTAL}',
            "would wipe out",
        ),
        (
            'changes = "debezium"\nrow = { time = "$timestamp" }\nvalues = ["n"]',
            "could not be taken back",
        ),
        (
            TOTAL + '[kafka]\nschema_registry = "http://me:pw@localhost"',
            "^schema_registry holds a secret[^@]*$",
        ),
        (
            TOTAL + '[kafka]\nschema_registry_password = "pw"',
            "holds a secret; set STREAMSKETCH_SCHEMA_",
        ),
        (TOTAL + '[kafka]\nschema_registry = "localhost:8081"', "is an address like"),
    ],
    ids=lambda each: each[-30:],
)
def test_a_wrong_mapping_is_refused_at_the_start(tmp_path, mapping, cause):
    with pytest.raises(UsageError, match=cause):
        Offline(tmp_path, mapping)


@pytest.mark.parametrize(
    ("top", "line", "cause"),
    [
        ("", 'changes = "upsert"', "upsert needs whole rows.*set memory"),
        (
            'memory = "1MB"\npartials = "p"',
            'changes = "upsert"',
            "upsert cannot be exact behind workers",
        ),
        ('partials = "p"', 'event_id = "id"', "event_id cannot be exact behind workers"),
    ],
)
def test_what_cannot_be_exact_is_refused_with_the_reason(tmp_path, top, line, cause):
    with pytest.raises(UsageError, match=cause):
        Offline(tmp_path, TOTAL + line, top)


@pytest.mark.parametrize(
    "added",
    [
        f'[a]\ntopic = ["new", "t"]\n{TOTAL}',
        f'[a]\ntopic_pattern = "t|new"\n{TOTAL}',
        f'[[a]]\ntopic = "t"\n{TOTAL}[[a]]\ntopic = "new"\nwhere = {{ user = 1 }}\n{TOTAL}',
    ],
)
def test_a_topic_is_added_with_no_rebuild(tmp_path, added):
    offline = Offline(tmp_path, TOTAL).send(ONE).restarted(added).send(ONE, topic="new").send(ONE)
    offline.restarted().assert_holds([(1, "total", 6)])
    assert offline.status["offsets"] == {"t": {0: 2}, "new": {0: 1}}


@pytest.mark.parametrize(
    "changed",
    [
        TOTAL + 'prefix = "x"',
        TOTAL + 'event_id = "id"',
        TOTAL + f'[b]\ntopic = "t"\n{TOTAL}',
        f'[a]\ntopic = "new"\n{TOTAL}',
        f'[[a]]\ntopic = "t"\n{TOTAL}[[a]]\ntopic = "t"\nrow = "user"\nvalues = ["n"]',
    ],
)
def test_a_change_to_what_was_read_is_refused_unless_it_gave_no_cell(tmp_path, changed):
    with pytest.raises(IncompatibleError, match=r"but the configuration has it from .* rebuild"):
        Offline(tmp_path, TOTAL).send(ONE).restarted(changed)
    status = Offline(tmp_path, TOTAL).send({"usr": 1}).restarted(changed).status
    assert (status["rejected"], any(status["offsets"].values())) == (0, False)
