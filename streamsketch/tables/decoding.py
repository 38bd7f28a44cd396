"""A file's bytes as lines of text."""

import codecs
import io
import itertools
import re
from collections import deque
from collections.abc import Iterator

import numpy as np

from streamsketch.errors import show
from streamsketch.tables import limits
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


class Lines(Iterator[str]):
    """Each has its own ending: LF, CRLF or CR. Between chunks, a whole chunk may be taken."""

    def __init__(self, source: Source, settings: TableSettings, report: Report) -> None:
        self._chunks, self._ahead = _chunks(source, settings, report), deque[str]()

    def __next__(self) -> str:
        if not self._ahead:
            self.put_back(next(self._chunks))
        return self._ahead.popleft()

    def next_chunk(self) -> str:
        """Empty within a chunk, and at the end."""
        return "" if self._ahead else next(self._chunks, "")

    def put_back(self, text: str) -> None:
        self._ahead.extendleft(reversed(_lines_of(text)))


def line_endings(data: bytes) -> int:
    """In UTF-8. numpy counts several times faster than `bytes` does, and without the GIL."""
    octets = np.frombuffer(data, np.uint8)
    is_ending = octets == ord("\n")
    if b"\r" in data:
        is_return = octets == ord("\r")
        is_ending[1:] &= ~is_return[:-1]  # CRLF counts once
        is_ending |= is_return
    return int(np.count_nonzero(is_ending))


def _lines_of(text: str) -> list[str]:
    return io.StringIO(text, newline="").readlines()


def _chunks(source: Source, settings: TableSettings, report: Report) -> Iterator[str]:
    stated = _marked_encoding(source.head) or settings.encoding or _wide_encoding(source.head)
    may_guess = stated in (None, "utf-8-sig") and settings.encoding is None
    text = io.TextIOWrapper(source.stream(), stated or "utf-8", "surrogateescape", newline="")
    hint = f"name its encoding with {settings.flag('encoding')}"
    done, guessed = 0, False

    def as_western(line: str, number: int) -> str:
        nonlocal guessed
        if not _UNDECODED.search(line):
            return line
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
        return western

    try:
        while chunk := text.read(
            limits.CHUNK_CHARACTERS if done else limits.FIRST_CHUNK_CHARACTERS
        ):
            last_line = max(chunk.rfind("\n"), chunk.rfind("\r")) + 1
            chunk += text.readline(limits.MAX_LINE_CHARACTERS + 1)
            if not chunk.isascii() and _UNDECODED.search(chunk):
                chunk = "".join(map(as_western, _lines_of(chunk), itertools.count(done + 1)))
            if len(chunk) - last_line > limits.MAX_LINE_CHARACTERS:
                message = f"a line has at most {limits.MAX_LINE_CHARACTERS:,} characters"
                raise report.fault(message, done + len(_lines_of(chunk)), reason="too_large")
            yield chunk
            done += line_endings(chunk.encode(errors="surrogatepass"))
    except UnicodeError:
        raise report.fault(
            f"the text after line {done} is not valid {stated}; it is cut short, or else {hint}"
        ) from None


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a mark shows in its ASCII characters, whose other byte is zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
