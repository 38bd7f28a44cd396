import bz2
import gzip
import io
import lzma
import random
import zipfile

import pytest

from streamsketch.errors import InputError
from streamsketch.tables import limits
from tests.tables.reading import cells, parquet, xlsx

FILES = {
    "csv": b"id,x\na,1\nb,2\n",
    "json": b'{"id": "a", "x": 1}\n{"id": "b", "x": 2}\n',
    "parquet": parquet({"id": ["a", "b"], "x": [1, 2]}),
    "xlsx": xlsx([["id", "x"], ["a", 1], ["b", 2]]),
}
EXPECTED = cells(("a", "x", 1), ("b", "x", 2))


def zipped(data, *others, name="folder/table"):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
        for other in others:
            archive.writestr(other, b"")
    return file.getvalue()


def zipped_on_a_mac(data):
    return zipped(data, "folder/", "__MACOSX/folder/._table", "folder/.DS_Store")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped, zipped_on_a_mac])
@pytest.mark.parametrize("kind", FILES)
def test_every_format_in_every_packing(read, kind, pack):
    assert read(pack(FILES[kind])).cells == EXPECTED


def test_gzip_files_joined_end_to_end(read):
    assert read(gzip.compress(b"id,x\na,1\n") + gzip.compress(b"id,x\nb,2\n")).cells == EXPECTED


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_download_cut_short_is_refused(refusal, pack):
    content = pack(b"id,x\n" + b"".join(b"%d,1\n" % key for key in range(5000)))
    assert "damaged or cut short" in refusal(content[:-30])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(FILES["csv"], "other.csv"), "a zip of 2 files (folder/table, other.csv)"),
        (gzip.compress(gzip.compress(gzip.compress(FILES["csv"]))), "packed more than 2 times"),
        (bz2.compress(FILES["csv"]), "bzcat"),
        (lzma.compress(FILES["csv"]), "xzcat"),
        (bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600), "an .xls or password-protected"),
    ],
    ids=range(5),
)
def test_what_is_not_read_is_named(refusal, content, message):
    assert message in refusal(content)


@pytest.mark.parametrize(
    "pack", [gzip.compress, zipped, lambda data: zipped(data, "xl/workbook.xml")]
)
def test_a_bomb_is_refused(refusal, pack):
    rows = b"id,x,note\n" + (b"a,1," + b"z" * 100_000 + b"\n") * 1000
    assert "unpacks to more than 500 times its size" in refusal(pack(rows))


def test_the_longest_line(read, refusal):
    line = "a,1,".ljust(limits.MAX_LINE_CHARACTERS - 1, "z") + "\n"
    assert read("id,x,note\n" + line).cells == cells(("a", "x", 1))
    assert "line 2: a line has at most 4,194,304" in refusal("id,x,note\na" + line)


def test_too_many_fields(refusal):
    header = "id," + ",".join(f"f{number}" for number in range(limits.MAX_FIELDS))
    assert "at most 100,000 fields" in refusal(header + "\n")


@pytest.mark.parametrize("kind", [*FILES, "gzip", "zip"])
def test_damage_is_only_ever_a_refusal_that_names_the_file(read, kind):
    whole = FILES.get(kind) or {"gzip": gzip.compress, "zip": zipped}[kind](FILES["csv"])
    chance, messages = random.Random(5), []
    for _ in range(150):
        content = bytearray(whole)
        for _ in range(2):
            content[chance.randrange(len(content))] = chance.randrange(256)
        try:
            read(content)
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert [message for message in messages if "/table" not in message] == []
