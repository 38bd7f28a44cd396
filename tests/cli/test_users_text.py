import csv
import io
import json

import pytest

from streamsketch import ProductSketch
from tests.support.tools import run_cli

FORMULAS = ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", " =1"]
OTHERS = ['a,"b"', "a;=1", "two\nlines", "\x1b[2Jclear", "\u202eright", "[bold]x", "é"]


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    sketch, path = ProductSketch(), tmp_path_factory.mktemp("names") / "saved.npz"
    sketch.a.add_rows([1], [[-1] * len(FORMULAS + OTHERS)], FORMULAS + OTHERS)
    sketch.b.add([1], ["y"], [2])
    sketch.save(path)
    return lambda form: run_cli("query", "product", "--snapshot", path, "--format", form).stdout


def test_csv_marks_formulas_as_text_and_leaves_numbers_alone(printed):
    rows = list(csv.DictReader(io.StringIO(printed("csv"))))
    assert {row["a"] for row in rows} == {*OTHERS, *(f"'{name}" for name in FORMULAS)}
    assert {row["value"] for row in rows} == {"-2.0"}


def test_a_table_shows_controls_as_escapes(printed):
    lines = printed("table").split("\n")[:-1]
    assert len(lines) == 2 + len(FORMULAS + OTHERS)
    assert all(map(str.isprintable, lines))
    assert {"\\x1b[2Jclear", "\\u202eright", "[bold]x"} < {line.split()[0] for line in lines}


def test_json_has_the_names_exactly(printed):
    assert json.loads(printed("json"))["a_columns"] == FORMULAS + OTHERS
