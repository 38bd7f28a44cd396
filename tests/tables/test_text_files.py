import pytest

from tests.tables.reading import cells

CLEAN = "id,wind speed,total\nZürich,1.5,1200\nKöln,-2,30.25\n"
EXPECTED = cells(
    ("Zürich", "wind_speed", 1.5),
    ("Zürich", "total", 1200),
    ("Köln", "wind_speed", -2),
    ("Köln", "total", 30.25),
)
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
SAME = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "one stray byte": (HEADER + FIRST).encode() + SECOND.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "padding": CLEAN.replace(",", " , "),
    "blank rows": f"\n{HEADER}\n{FIRST} \n,,\n{SECOND},,\n\n",
    "title": f'"Sales" report, March\n\n{CLEAN}',
    "title that names the key": f"id,17\n{CLEAN}",
    "header case": CLEAN.replace(HEADER, " ID ,Wind  Speed,TOTAL\n"),
    "delimiter after each line": CLEAN.replace("\n", ",\n"),
    "delimiter after each row": HEADER + (FIRST + SECOND).replace("\n", ",\n"),
    "joined files": f"{HEADER}{FIRST}\ufeff{HEADER}{SECOND}",
    "pandas index": f",{HEADER}0,{FIRST}1,{SECOND}",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_the_cells_of_the_clean_file(read, content):
    assert read(content).cells == EXPECTED


def test_a_guessed_code_page_is_reported(read):
    assert "Windows-1252, as in 'Zürich' on line 2" in read(CLEAN.encode("cp1252")).warnings


@pytest.mark.parametrize(("key", "encoding"), [("Москва", "cp1251"), ("東京都庁", "euc_jp")])
def test_another_script_needs_its_encoding(read, refusal, key, encoding):
    content = f"id,x\n{key},1\n".encode(encoding)
    assert refusal(content).startswith("table, line 2: ")
    assert "--encoding" in refusal(content)
    assert read(content, encoding=encoding).cells == cells((key, "x", 1))


def test_a_stated_encoding_is_not_second_guessed(refusal):
    assert "line 2: the text is not valid utf-8" in refusal(
        CLEAN.encode("cp1252"), encoding="utf-8"
    )


def test_utf16_cut_short_is_refused(refusal):
    assert "utf-16" in refusal(CLEAN.encode("utf-16")[:-1])


def test_a_rare_delimiter_is_asked_for(read, refusal):
    assert "--delimiter" in refusal(CLEAN.replace(",", "~"))
    assert read(CLEAN.replace(",", "~"), delimiter="~").cells == EXPECTED


def test_line_numbers_count_titles_blanks_and_breaks_in_cells(refusal):
    content = 'Title\n\nid,x\n"two\nlines",1\n\nb,oops\n'
    assert refusal(content, values="x") == "table, line 7, field 'x': 'oops' is not a number"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,x\nb,2", "line 3: it has 2 fields, but the header has 3"),
        ("a,1,5,x\n", "line 2: it has 4 fields, but the header has 3"),
        ("a,1,\nb,1,5,\n", "line 3: it has 4 fields, but the header has 3"),
        ('a,1,"open\nb,2,x\n', "line 2: a quoted cell does not end"),
        ('a,1,"open\nb,2,"x"\n', "line 2: a quoted cell does not end"),
    ],
)
def test_rows_whose_cells_may_have_shifted_are_refused(refusal, rows, message):
    assert message in refusal("id,x,note\n" + rows)


def test_a_last_row_of_totals_needs_a_decision(read, refusal):
    content = CLEAN + "Total,-0.5,1230.25\n"
    assert "line 4, field 'id': 'Total' looks like a row of totals; --footer 1" in refusal(content)
    assert read(content, footer=1).cells == EXPECTED
    kept = cells(("Total", "wind_speed", -0.5), ("Total", "total", 1230.25))
    assert read(content, footer=0).cells == EXPECTED | kept


def test_totals_higher_up_are_warned_of(read):
    assert "'Subtotal' on line 3" in read("id,x\na,1\nSubtotal,1\nb,2\n").warnings


def test_a_column_named_total_is_no_footer(read):
    assert read("what,id\ntotal,a\n", column="what").cells == cells(("a", "total", 1))


def test_footer_drops_notes_across_blocks(read, small_blocks):
    content = "id,x\n" + "a,1\n" * 6 + "\nSource: us\n(6 rows)\n"
    assert read(content, footer=2).cells == cells(("a", "x", 6))


@pytest.mark.parametrize(
    ("content", "message"), [("", "it is empty"), ("\n\n", "it is empty"), (HEADER, "no rows")]
)
def test_a_failed_export_is_refused(refusal, content, message):
    assert message in refusal(content)
