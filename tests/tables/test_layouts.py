import numpy as np
import pytest

from streamsketch.tables import TableReader, TableSettings
from tests.tables.reading import Recorder, cells

LONG = "id,page,n\na,Home,2\na,Home,3\nb,NA,-1\nb,7.0,4\nc,,9\nc,cart,NA\n"


def test_long_lines_add_up_and_labels_keep_their_case(read):
    found = read(LONG, column="page", value="n")
    assert found.cells == cells(("a", "Home", 5), ("b", "NA", -1), ("b", "7", 4))
    assert "skipped 1 row with nothing in field 'page', the first on line 6" in found.warnings
    assert "1 missing value: n 1" in found.summary


def test_without_a_value_a_line_counts_one(read):
    expected = cells(("a", "Home", 2), ("b", "NA", 1), ("b", "7", 1), ("c", "cart", 1))
    assert read(LONG, column="page").cells == expected


def test_a_named_column_is_spelled_as_in_the_flag(read):
    assert read("id,WIND SPEED,y\na,1,2\n", values="Wind_Speed").cells == cells(
        ("a", "Wind_Speed", 1)
    )


def test_fields_that_differ_only_in_case_stay_apart(read, refusal):
    content = "id,Tt,TT\na,1,2\n"
    assert read(content).cells == cells(("a", "Tt", 1), ("a", "TT", 2))
    assert read(content, values="TT").cells == cells(("a", "TT", 2))
    assert "could be any of the fields 'Tt', 'TT'" in refusal(content, values="tt")


def test_a_repeated_name_matters_only_if_it_is_used(read, refusal):
    content = "id,x,x,y\na,1,2,3\n"
    assert "fields 2 and 3 are both named 'x'" in refusal(content)
    assert read(content, values="y").cells == cells(("a", "y", 3))


def test_the_summary_accounts_for_every_field(read):
    found = read(",id,x,name,void,zip\n0,a,1,Ann,,10115\n", ignore="ZIP")
    assert found.cells == cells(("a", "x", 1))
    assert "1 column: x\n" in found.summary
    assert "field 1 (no name)" in found.summary
    assert "zip (--ignore), name (not numbers), void (empty)" in found.summary


def test_a_field_that_turns_to_text_late_is_refused(refusal, small_blocks):
    message = refusal("id,x\n" + "a,1\n" * 7 + "b,soon\n")
    assert message.startswith("table, line 9, field 'x': 'soon' is not a number (--ignore")


def test_a_field_that_turns_to_numbers_late_is_refused(read, refusal, small_blocks):
    content = "id,x,y\n" + "a,1,pending\n" * 3 + "b,1,2\n" * 4
    assert "field 'y': it starts as text, but 4 of its 7 cells are numbers" in refusal(content)
    assert read(content, missing="pending").cells == cells(
        ("a", "x", 3), ("b", "x", 4), ("b", "y", 8)
    )


def test_a_field_that_is_empty_at_first_is_still_a_column(read, small_blocks):
    found = read("id,x,y\n" + "a,1,\n" * 7 + "b,1,2\n")
    assert found.cells == cells(("a", "x", 7), ("b", "x", 1), ("b", "y", 2))
    assert "7 missing values: y 7" in found.summary


def test_a_few_numbers_among_text_are_warned_of(read):
    found = read("id,x,model\na,1,A320\nb,1,737\nc,1,E145\n")
    assert "'model' was left out as text, but 1 of its 3 cells" in found.warnings


def test_amounts_with_units_are_not_passed_over_as_text(refusal):
    assert "field 'price': '$1,200.50' is not a number" in refusal('id,x,price\na,1,"$1,200.50"\n')


def test_a_named_field_without_values_is_warned_of(read):
    assert "field 'y' has no values" in read("id,x,y\na,1,\n", values="x,y").warnings


@pytest.mark.parametrize(
    "settings", [{"row": "totl"}, {"values": "totl"}, {"column": "totl"}, {"ignore": "totl"}]
)
def test_a_mistyped_field_gets_a_suggestion(refusal, settings):
    assert refusal("id,total\na,1\n", **settings) == (
        "table: there is no field 'totl' (did you mean 'total'?); it has id, total"
    )


def test_a_file_without_numbers_points_to_counting(refusal):
    assert "page (not numbers); --column FIELD counts" in refusal("id,page\na,home\n")


def test_the_column_limit_names_its_flag(refusal):
    assert "column '7' would pass the limit of 2 columns; raise --max-columns" in refusal(
        LONG, column="page", max_columns=2
    )


@pytest.mark.parametrize("filled", [0.1, 0.9])
def test_sparse_and_full_rows_from_any_line_on(write, filled):
    random = np.random.default_rng(3)
    matrix = random.integers(1, 9, (40, 6)) * (random.random((40, 6)) < filled)
    rows = (f"{key}," + ",".join(str(n or "") for n in row) for key, row in enumerate(matrix))
    path = write("\n".join(["id,0,1,2,3,4,5", *rows]))
    recorder = Recorder()
    for batch in TableReader(str(path), TableSettings(("id",))).batches():
        batch.from_line(12).add_to(recorder)
    assert recorder.cells == cells(
        *((i, str(j), value) for (i, j), value in np.ndenumerate(matrix) if i + 2 >= 12)
    )


@pytest.mark.parametrize("other", ["HOME", "home.", "ｈｏｍｅ"])
def test_labels_that_look_alike_stay_apart_with_a_warning(read, other):
    found = read(f"id,page\na,home\na,{other}\n", column="page")
    assert found.cells == cells(("a", "home", 1), ("a", other, 1))
    assert f"separate columns: 'home' and '{other}'" in found.warnings
