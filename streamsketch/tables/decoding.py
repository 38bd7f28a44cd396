"""A file's bytes as lines of text."""

import codecs
import io
import re
from collections.abc import Iterator
from functools import partial

from streamsketch.errors import show
from streamsketch.tables.limits import MAX_LINE_CHARACTERS
from streamsketch.tables.report import Report
from streamsketch.tables.settings import TableSettings
from streamsketch.tables.source import Source

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's "surrogateescape" keeps a byte that it cannot decode as U+DC00 plus that byte.
_UNDECODED = re.compile("[\udc00-\udcff]")
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "surrogateescape") for byte in range(128, 256)
}
_WORD_WITH_UNDECODED = re.compile("\\w{0,20}[\udc80-\udcff][\\w\udc80-\udcff]{0,20}")
# Western words have an accent here and there. Other scripts have no ASCII letters at all.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff][^\0-\x7f]{3}")


def text_lines(source: Source, settings: TableSettings, report: Report) -> Iterator[str]:
    """The lines, each with its own ending: LF, CRLF or CR."""
    stated = _marked_encoding(source.head) or settings.encoding or _wide_encoding(source.head)
    may_guess = stated in (None, "utf-8-sig") and settings.encoding is None
    text = io.TextIOWrapper(source.stream(), stated or "utf-8", "surrogateescape", newline="")
    hint = f"name its encoding with {settings.flag('encoding')}"
    number, guessed = 0, False
    try:
        for number, line in enumerate(iter(partial(text.readline, MAX_LINE_CHARACTERS + 1), ""), 1):
            if len(line) > MAX_LINE_CHARACTERS:
                message = f"a line has at most {MAX_LINE_CHARACTERS:,} characters"
                raise report.fault(message, number, reason="too_large")
            if line.isascii() or not _UNDECODED.search(line):
                yield line
                continue
            if not may_guess:
                raise report.fault(f"the text is not valid {stated}; {hint}", number)
            western = line.translate(_AS_WINDOWS_1252)
            if _OTHER_SCRIPT.search(line) or _UNDECODED.search(western):
                raise report.fault(
                    f"this is neither UTF-8 nor Western text; if the file is text, {hint}", number
                )
            if not guessed and (word := _WORD_WITH_UNDECODED.search(line)):
                guessed = True
                report.warnings.append(
                    f"bytes that are not UTF-8 were read as Windows-1252, as in "
                    f"{show(western[word.start() : word.end()])} on line {number}; "
                    f"if that is wrong, {hint}"
                )
            yield western
    except UnicodeError:
        raise report.fault(
            f"the text after line {number} is not valid {stated}; it is cut short, or else {hint}"
        ) from None


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a mark shows in its ASCII characters, whose other byte is zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
