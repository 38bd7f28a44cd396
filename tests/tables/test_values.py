import pytest

from tests.tables.reading import cells


def table(*values, delimiter=","):
    return "".join(
        f'{key}{delimiter}"{value}"\n' for key, value in [("id", "x"), *enumerate(values)]
    )


def column(*values):
    return cells(*((key, "x", value) for key, value in enumerate(values)))


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1e3", 1000),
        ("+.5", 0.5),
        ("1.234", 1.234),
        ("0,125", 0.125),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("12,34,567", 1234567),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("−3", -3),
        ("(3.25)", -3.25),
        ("3.25-", -3.25),
        ("１２", 12),
        ("TRUE", 1),
    ],
)
def test_spellings_of_a_number(read, text, number):
    assert read(table(text)).cells == column(number)


@pytest.mark.parametrize(
    "text", ["1_000", "0x10", "10²", "1,2,3", "1.2.3", "5%", "$5", "#DIV/0!", "1\n2", "1e", "--1"]
)
def test_what_only_resembles_a_number_is_refused(refusal, text):
    assert f"line 4, field 'x': {text!r} is not a number" in refusal(table(1, 2, text))


@pytest.mark.parametrize("text", ["inf", "-Infinity", "1e999", "1234567890123456789"])
def test_values_beyond_the_limit_are_refused(refusal, text):
    assert f"line 3, field 'x': {text!r} is beyond" in refusal(table(1, text))


@pytest.mark.parametrize(("text", "delimiter"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_an_ambiguous_number_names_its_place_and_the_flag(refusal, text, delimiter):
    message = refusal(table(7, text, delimiter=delimiter))
    assert message.startswith(f"table, line 3, field 'x': '{text}' is ")
    assert "--decimal point" in message


def test_the_flag_settles_it(read):
    assert read(table("1,234"), decimal="point").cells == column(1234)
    assert read(table("1,234"), decimal="comma").cells == column(1.234)


def test_other_numbers_settle_it(read):
    assert read(table("1,234", "2.5")).cells == column(1234, 2.5)
    assert read(table("1.234", "2,5")).cells == column(1234, 2.5)
    found = read("id;x;y\na;1.234;2,5\n")
    assert found.cells == cells(("a", "x", 1234), ("a", "y", 2.5))
    assert "decimal comma" in found.summary


@pytest.mark.parametrize(("early", "late"), [("1.234", "2,5"), ("2,5", "2.5"), ("2.5", "2,5")])
def test_a_late_change_of_mark_is_refused(refusal, small_blocks, early, late):
    assert f"line 6, field 'x': '{late}' is not a number with" in refusal(table(*[early] * 4, late))


def test_missing_values_add_nothing_and_are_counted(read):
    found = read(table(5, "", "NA", "n/a", "NaN", "null", " ", "#N/A", 2))
    assert found.cells == cells((0, "x", 5), (8, "x", 2))
    assert "9 rows, 2 values in 1 column: x" in found.summary
    assert "no update from 7 missing values: x 7" in found.summary


def test_own_spellings_of_missing(read):
    assert read(table(5, "-999.0", "?"), missing="-999,?").cells == column(5)
