"""Arrow reads the plain chunks of a long file, and the result is that of the csv module."""

import random

import pytest

from streamsketch.errors import InputError
from streamsketch.tables import arrow, limits
from tests.tables.reading import cells

ODDITIES = [
    "",
    ",,",
    " ,1,2",
    "id,x,y",
    "ID, X ,Y",
    "Total,1,2",
    '"a,b",1,2',
    '"a""b",1,2',
    '"two\nlines",1,2',
    '"two\r\n\r\nlines","1",""',
    ' "a,b", 1, 2',
    'a"b,1,2',
    '"a"b,1,2',
    '"open,1,2',
    "k,1",
    "k,1,2,",
    "k,1,2,3",
    "k,NA,-",
    "k,one,2",
    'k,"1,5",2',
    "k,1e99,2",
    "\ufeffk,1,2",
    '\ufeff"k",1,2',
    "é,1,2",
    "k\0,1,2",
    "k\x0b\x85\u2028k,1,2",
    "42.0,1,2",
    "2024/1/5,1,2",
    "NA,1,2",
]


def outcome(read, text, **settings):
    try:
        found = read(text, **settings)
    except InputError as error:
        return str(error)
    return found.cells, found.summary, found.warnings


@pytest.mark.parametrize("odd", ODDITIES, ids=repr)
def test_an_odd_line_anywhere_fares_as_in_a_short_file(read, monkeypatch, odd):
    dice, tables, plain_table = random.Random(odd), [], arrow.plain_table
    monkeypatch.setattr(
        arrow, "plain_table", lambda *e: tables.append(plain_table(*e)) or tables[-1]
    )
    for _ in range(12):
        lines = ["id,x,y", *(f"k{dice.randrange(9)},{n}.5,{dice.randrange(3)}" for n in range(150))]
        lines.insert(dice.choice([151, 150, dice.randrange(60, 150)]), odd)
        ending, after = dice.choice(["\n", "\r\n", "\r"]), dice.choice(["", "", ","])
        text = (after + ending).join(lines) + after + dice.choice(["", ending])
        settings = dice.choice([{}, {"footer": 0}, {"footer": 2}, {"column": "y", "value": "x"}])
        whole = outcome(read, text, **settings)
        with monkeypatch.context() as patch:
            patch.setattr(limits, "FIRST_CHUNK_CHARACTERS", 99)
            patch.setattr(limits, "CHUNK_CHARACTERS", dice.randrange(40, 200))
            assert outcome(read, text, **settings) == whole
    assert sum(each is not None for each in tables) > 12


def test_the_sums_of_a_long_file(read, monkeypatch):
    for name in ("FIRST_CHUNK_CHARACTERS", "CHUNK_CHARACTERS"):
        monkeypatch.setattr(limits, name, 1000)
    rows = [(f"u{n % 70}", f"c{n % 11}", n) for n in range(5000)]
    text = "id,name,amount\n" + "".join(f'{key},"{name}",{value}\n' for key, name, value in rows)
    assert read(text, column="name", value="amount").cells == cells(*rows)
