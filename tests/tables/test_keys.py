import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from tests.tables.reading import cells, parquet, xlsx

INSTANT = "2013-01-01T06:00:00Z"
LONG_ID = 9007199254740993123


def as_csv(key):
    return f'id,x\n"{key}",1\n'


def as_json(key):
    return json.dumps({"id": key, "x": 1})


def as_parquet(key, kind=None):
    return parquet({"id": pa.array([key, None], kind), "x": [1, 1]})


def as_xlsx(key, number_format=None):
    return xlsx([["id", "x"], [key, 1]], formats=number_format and {"A2": number_format})


def only(key):
    return cells((key, "x", 1))


@pytest.mark.parametrize("spell", [as_csv, as_json, as_parquet, as_xlsx])
@pytest.mark.parametrize(
    ("cell", "key"),
    [
        *((same, 42) for same in (42, 42.0, "42", "42.0", " 42 ")),
        (-7.0, -7),
        ("1e+05", 100000),
        (str(LONG_ID), LONG_ID),
        *((text, text) for text in ("007", "NA", "12e5", "1.50", "1.2.10", "2024-13-45", "9" * 30)),
    ],
)
def test_a_key_is_the_same_from_every_format(read, spell, cell, key):
    assert read(spell(cell)).cells == only(key)


@pytest.mark.parametrize("spell", [as_csv, as_json, as_parquet])
def test_a_long_integer_keeps_every_digit(read, spell):
    assert read(spell(LONG_ID)).cells == only(LONG_ID)


@pytest.mark.parametrize(
    "content",
    [
        as_csv("9.0072E+18"),
        as_json(float(LONG_ID)),
        as_parquet(float(LONG_ID)),
        as_parquet(2.0**24, pa.float32()),
        as_xlsx(LONG_ID),
        as_xlsx(1234567890123450),
    ],
    ids=range(6),
)
def test_an_id_that_has_lost_digits_is_refused(refusal, content):
    message = refusal(content)
    assert "field 'id'" in message
    assert "digit" in message


@pytest.mark.parametrize("key", [True, 1.5, ["a"], {"a": 1}, "\ud800"])
def test_what_is_no_key_is_refused_with_its_line(refusal, key):
    assert refusal(f"{as_json(1)}\n{as_json(key)}").startswith("table, line 2, field 'id': ")


def test_typed_keys(read):
    assert read(as_parquet(Decimal("42.00"))).cells == only(42)
    assert read(as_parquet(b"abc")).cells == only("abc")
    assert read(as_xlsx(7, "000")).cells == only("007")


def test_a_key_of_several_fields_is_the_list_of_a_message(read):
    found = read("a,b,x\nEWR,7.0,1\nEWR7,,2\nE,WR7,4\n", row="a,b")
    assert found.cells == cells((["EWR", 7], "x", 1), (["E", "WR7"], "x", 4))
    assert "skipped 1 row with nothing in field 'b', the first on line 3" in found.warnings


def test_na_is_a_key_unless_a_flag_says_otherwise(read):
    content = "id,x\nNA,1\nZA,2\n"
    assert "read NA as a key in 1 cell; --missing NA" in read(content).summary
    assert read(content, missing="NA").cells == cells(("ZA", "x", 2))


@pytest.mark.parametrize(
    "text",
    [
        INSTANT,
        "2013-01-01 06:00:00",
        "2013-01-01T06:00",
        "2013-01-01t06:00:00.000z",
        "2013-01-01 06:00:00 UTC",
        "2013-01-01 06:00:00+00",
        "2013-01-01T11:30:00+05:30",
        "2012-12-31T22:00:00-0800",
        "2012-12-31T24:00:00-06:00",
        "20130101T060000Z",
        "2013/1/1 6:00",
        "1 Jan 2013 06:00",
        "January 1, 2013 6:00 AM",
    ],
)
def test_spellings_of_one_instant(read, text):
    assert read(as_csv(text)).cells == only(INSTANT)


@pytest.mark.parametrize(
    ("content", "key"),
    [
        (as_parquet(datetime(2013, 1, 1, 6)), INSTANT),
        (as_parquet(datetime(2013, 1, 1, 6, tzinfo=UTC), pa.timestamp("s", "Asia/Tokyo")), INSTANT),
        (as_xlsx(datetime(2013, 1, 1, 6)), INSTANT),
        (as_xlsx(datetime(2013, 1, 1)), "2013-01-01T00:00:00Z"),
        (as_parquet(1357020000_000000010, pa.timestamp("ns")), "2013-01-01T06:00:00.00000001Z"),
        (as_csv("2013-01-01 06:00:00.000000010"), "2013-01-01T06:00:00.00000001Z"),
        (as_xlsx(datetime(2013, 1, 1, 6, 0, 0, 250000)), "2013-01-01T06:00:00.25Z"),
        (as_parquet(date(2013, 1, 1)), "2013-01-01"),
        (as_xlsx(date(2013, 1, 1)), "2013-01-01"),
    ],
    ids=range(9),
)
def test_typed_dates_and_instants(read, content, key):
    assert read(content).cells == only(key)


def test_day_and_month_need_their_order(read, refusal):
    content = as_csv("03/04/2024")
    assert refusal(content).startswith("table, line 2, field 'id': '03/04/2024' is a date")
    assert "--dates dmy" in refusal(content)
    assert read(content, dates="dmy").cells == only("2024-04-03")
    assert read(content, dates="mdy").cells == only("2024-03-04")
    assert read(content, dates="text").cells == only("03/04/2024")
    assert "not a date in the order of --dates mdy" in refusal(as_csv("31.01.2024"), dates="mdy")
    assert read(as_csv("1/2/13 12:05 AM"), dates="mdy").cells == only("2013-01-02T00:05:00Z")


def test_times_without_a_zone(read, refusal):
    zone = "America/New_York"
    assert "without a zone as UTC" in read(as_csv("2013-01-01 01:00")).summary
    assert read(as_csv("2013-01-01 01:00"), timezone=zone).cells == only(INSTANT)
    assert read(as_csv(INSTANT), timezone=zone).cells == only(INSTANT)
    for time in ("2013-11-03 01:30", "2013-03-10 02:30"):
        assert "twice or never" in refusal(as_csv(time), timezone=zone)
