"""A key that was met before, or that Arrow vouches for, fares as one that Python reads afresh."""

import random

import pyarrow as pa
import pytest

from streamsketch.errors import InputError
from streamsketch.tables import labels, layout, limits
from tests.tables.reading import cells, parquet

SPELLINGS = [
    *("u1", " u1", "u1 ", "u1\n", "U1", "u 1", "é", "e\u0301", "x" * 200, "x" * 201, "k\0"),
    *("42", "42.0", "42,0", "4.2e+01", "1E+2", "042", "-7", "-7.0", "٤٢", "12e5", "-999"),
    *("2024/1/5", "2024-01-05", "5 Jan 2024", "Jan 5, 2024", "20240105T0600", "2024-01-05 06:00"),
    *("", " ", "NA", " NA", "null", None),
]


@pytest.fixture(autouse=True)
def many_blocks(monkeypatch, small_blocks):
    monkeypatch.setattr(labels, "_FEWEST_FOR_ARROW", 1)


def outcome(read, content, **settings):
    try:
        found = read(content, **settings)
    except InputError as error:
        return str(error)
    return found.cells, found.summary, found.warnings, found.report.first_key


@pytest.mark.parametrize("room", [5, 1000])
@pytest.mark.parametrize("fault", [[], ["03/04/2024"], ["1.23457E+18"]], ids=str)
@pytest.mark.parametrize("settings", [{}, {"missing": "-999,u1"}], ids=str)
def test_text_fares_as_bytes_do(read, monkeypatch, room, fault, settings):
    """Python reads bytes cell by cell, and remembers none."""
    monkeypatch.setattr(limits, "KNOWN_KEYS", room)
    keys = random.Random(0).choices(SPELLINGS, k=500) + fault + SPELLINGS
    text, plain_bytes = (
        outcome(read, parquet({"id": pa.array(keys, kind), "x": range(len(keys))}), **settings)
        for kind in (pa.string(), pa.binary())
    )
    assert text == plain_bytes
    assert isinstance(text, str) == bool(fault)


@pytest.fixture
def hashed(monkeypatch):
    hashed = []
    fingerprints = layout.fingerprints

    def noting(keys):
        hashed.extend(keys)
        return fingerprints(keys)

    monkeypatch.setattr(layout, "fingerprints", noting)
    return hashed


@pytest.mark.parametrize(
    ("limit", "value", "is_forgotten"),
    [("KNOWN_KEYS", 100, False), ("KNOWN_KEYS", 2, True), ("KNOWN_KEY_BYTES", 40, True)],
)
def test_keys_are_remembered_up_to_a_limit(read, monkeypatch, hashed, limit, value, is_forgotten):
    monkeypatch.setattr(limits, limit, value)
    keys = [f"u{n % 12}" for n in range(240)]
    found = read(parquet({"id": keys, "x": [1] * 240}))
    assert found.cells == cells(*((key, "x", 1) for key in keys))
    assert (hashed.count("u11") > 1) == is_forgotten


def test_text_that_is_not_utf8_is_refused(refusal):
    keys = pa.array([b"u1", b"\xff"]).view(pa.string())
    assert "it cannot be read as Parquet" in refusal(parquet({"id": keys, "x": [1, 2]}))
