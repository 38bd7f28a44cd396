import io
import json
import zipfile
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

from tests.tables.reading import cells, parquet, xlsx

EVENTS = [
    {"user": {"id": 1}, "cart": {"total": 2.5, "paid": True}, "tags": ["x"]},
    {"user": {"id": 2}, "cart": {"total": None, "paid": True}, "tags": []},
    {"user": {"id": 3}, "cart": None, "tags": []},
]
TABLE = [["id", "x"], ["a", 1.5], ["b", "2"]]
TABLE_CELLS = cells(("a", "x", 1.5), ("b", "x", 2))


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def with_part_changed(workbook, part, old, new):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook)) as source, zipfile.ZipFile(out, "w") as target:
        assert old in source.read(part)
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, data.replace(old, new) if name == part else data)
    return out.getvalue()


@pytest.mark.parametrize(
    "content",
    [json_lines(*EVENTS), json.dumps(EVENTS), parquet(pa.Table.from_pylist(EVENTS))],
    ids=["lines", "array on one line", "parquet"],
)
def test_nested_fields_have_dotted_paths(read, content):
    total = (1, "cart.total", 2.5)
    assert read(content, row="user.id").cells == cells(
        total, (1, "cart.paid", 1), (2, "cart.paid", 1)
    )
    assert read(content, row="User.ID", values="cart.total").cells == cells(total)


def test_a_name_with_dots_comes_before_a_nested_field(read):
    both = [{"id": 1, "a.b": 1, "a": {"b": 5}}, {"id": 2, "a": {"b": 5}, "a.b": 1}]
    assert read(json_lines(*both)).cells == cells((1, "a.b", 1), (2, "a.b", 1))


def test_json_fields_may_come_and_go(read, small_blocks):
    records = [{"id": 1, "x": 1}] * 4 + [{"ID": 2, "X": "3", "y": 4}, {"id": 3, "y": float("nan")}]
    found = read(json_lines(*records))
    assert found.cells == cells((1, "x", 4), (2, "x", 3), (2, "y", 4))
    assert "6 missing values: y 5, x 1" in found.summary


def test_json_fields_that_share_a_record_stay_apart(read, refusal, small_blocks):
    both, one = {"id": 1, "t": 1, "T": 10}, {"id": 1, "T": 10}
    assert read(json_lines(both, *[one] * 5)).cells == cells((1, "t", 1), (1, "T", 60))
    assert "line 6: 't' is here in two spellings" in refusal(json_lines(*[one] * 5, both))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"id": 2, "x"', "line 3: it is not valid JSON"),
        ("7", "line 3: a line is a JSON object, not 7"),
        ('{"id": 2, "x": [1]}', "line 3, field 'x': [1] is not a number"),
        ('{"id": 2, "x": {"y": 1}}', "line 3, field 'x': {'y': 1} is not a number"),
        ('{"id": 2, "x": 1' + "0" * 400 + "}", "is beyond the largest value"),
        ('{"id": 2, "x": 1' + "0" * 5000 + "}", "line 3: it is not valid JSON"),
        ("[" * 100_000, "line 3: it is not valid JSON"),
        ('{"a":' * 40 + "1" + "}" * 40, "line 3: objects nest at most 32 deep"),
    ],
    ids=range(8),
)
def test_a_bad_json_line_is_named(refusal, line, message):
    assert message in refusal(f'{{"id": 1, "x": 1}}\n\n{line}\n', values="x")


@pytest.mark.parametrize(
    "content", [json_lines(*EVENTS), parquet(pa.Table.from_pylist(EVENTS))], ids=["json", "parquet"]
)
def test_a_path_that_is_nowhere_is_refused(refusal, content):
    message = refusal(content, row="user.id", values="cart.paid,cart.totl")
    assert "no field 'cart.totl' (did you mean 'cart.total'?)" in message


def test_parquet_as_pandas_writes_it(read, small_blocks):
    frame = pd.DataFrame(
        {
            "id": pd.Categorical(list("ababa")),
            "count": pd.array([1, None, 3, 4, 5], "Int64"),
            "price": [Decimal("0.25")] * 5,
            "when": pd.date_range("2024-01-01", periods=5),
        },
        index=[9, 4, 7, 1, 2],
    )
    found = read(frame.to_parquet(row_group_size=2))
    assert found.cells == cells(
        ("a", "count", 9), ("b", "count", 4), ("a", "price", 0.75), ("b", "price", 0.5)
    )
    assert "left out: field 5 (no name), when (not numbers)" in found.summary


@pytest.mark.parametrize("layout", [{}, {"values": "x"}])
def test_a_pandas_index_that_is_only_in_the_metadata_is_a_field(read, small_blocks, layout):
    frame = pd.DataFrame({"x": [1, 2, 3, 4]}, pd.RangeIndex(10, 2, -2, name="id"))
    expected = cells((10, "x", 1), (8, "x", 2), (6, "x", 3), (4, "x", 4))
    assert read(frame.to_parquet(), **layout).cells == expected


def test_parquet_faults_name_the_row(refusal, small_blocks):
    content = parquet({"id": range(5), "x": [1, 2, 3, 4, float("inf")]})
    assert refusal(content).startswith("table, row 5, field 'x': inf is beyond")
    assert "cannot be read as Parquet" in refusal(content[:-20])


def test_a_table_anywhere_on_a_sheet(read):
    rows = [["Report"], [], [None, "ID", "X"], [None, "a", 1.5, None, "check"], [], [None, "b", 2]]
    found = read(xlsx(rows))
    assert found.cells == TABLE_CELLS
    assert "field 5 (no name)" in found.summary


def test_the_sheet_is_the_one_with_the_fields(read, refusal):
    assert read(xlsx([["Notes"]], TABLE)).cells == TABLE_CELLS
    both = xlsx([["id", "x"], ["z", 9]], TABLE)
    assert "'One', 'Two' all have these fields; choose one with --sheet" in refusal(both)
    assert read(both, sheet="two").cells == TABLE_CELLS
    assert "no sheet 'Three'; it has One, Two" in refusal(both, sheet="Three")


def test_a_sheet_that_understates_its_range_is_read_whole(read):
    content = with_part_changed(xlsx(TABLE), "xl/worksheets/sheet1.xml", b"A1:B3", b"A1:B2")
    assert read(content).cells == TABLE_CELLS


def test_an_error_cell_is_refused(refusal):
    assert "row 4, field 'x': '#REF!' is not a number" in refusal(xlsx([*TABLE, ["c", "#REF!"]]))


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"</sheetData>", b""), (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet')],
    ids=["broken XML", "entities"],
)
def test_a_damaged_workbook_is_refused(refusal, old, new):
    content = with_part_changed(xlsx(TABLE), "xl/worksheets/sheet1.xml", old, new)
    assert "cannot be read as xlsx" in refusal(content)
