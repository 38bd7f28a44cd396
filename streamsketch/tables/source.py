"""A file's bytes, unpacked. Its contents tell its format, so its name need not."""

import errno
import gzip
import io
import lzma
import os
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any, Literal

from streamsketch.errors import InputError, UsageError
from streamsketch.tables import limits
from streamsketch.tables.names import brief, listed
from streamsketch.tables.report import Report

STANDARD_INPUT = "-"
DAMAGE = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError)

_HEAD_BYTES = 4096
_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1\x15"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it in through zstdcat",
    b"\xfd7zXZ\0": "compressed with xz; pipe it in through xzcat",
    **{
        b"BZh%d1AY" % level: "compressed with bzip2; pipe it in through bzcat"
        for level in range(1, 10)
    },
    b"ARROW1\0": "an Arrow (Feather) file; save it as Parquet",
    b"SQLite format 3\0": "an SQLite database; export a table as CSV",
    b"%PDF-": "a PDF document, not a table",
}


class _Metered(io.RawIOBase):
    """Counts a stream's bytes, and lets its head be seen first, even if it is a pipe."""

    def __init__(self, stream: IO[bytes] | gzip.GzipFile, ahead: int = _HEAD_BYTES) -> None:
        self._stream = stream
        first = stream.read(ahead)
        self._ahead = io.BytesIO(first)
        self.head = first[:_HEAD_BYTES]
        self._read_ahead = len(first)
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._ahead.read(len(buffer))
        data += self._stream.read(len(buffer) - len(data))
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


class _Expanding(_Metered):
    """What gzip unpacks. It states no size beforehand, so it is watched as it grows."""

    def __init__(self, packed: _Metered, report: Report) -> None:
        # Unpacking is far quicker than parsing, so looking ahead finds most bombs at once.
        super().__init__(gzip.GzipFile(fileobj=packed), ahead=4 * limits.EXPANSION_ALLOWANCE)
        self._packed = packed
        self._report = report

    def readinto(self, buffer: Any) -> int:
        check_expansion(self._packed.count, max(self.count, self._read_ahead), self._report)
        return super().readinto(buffer)


def check_expansion(packed: int, unpacked: int, report: Report) -> None:
    if unpacked > max(limits.EXPANSION_ALLOWANCE, limits.MAX_EXPANSION * packed):
        raise report.fault(
            f"it unpacks to more than {limits.MAX_EXPANSION} times its size; "
            "if it is a real table, unpack it first",
            reason="too_large",
        )


class Source:
    """One open file. `cleanup` closes it and removes any temporary copy."""

    def __init__(self, path: str, report: Report, cleanup: ExitStack) -> None:
        self._report = report
        self._cleanup = cleanup
        file = _standard_input() if path == STANDARD_INPUT else self._open(Path(path))
        self._size = _regular_size(file)
        self._seekable = file if self._size is not None and file.tell() == 0 else None
        self._bytes = self._gauge = _Metered(file)
        try:
            self.kind = self._unpack()
        except (NotImplementedError, UnicodeError, OSError) as error:
            # Damage that zipfile does not name: an odd version or name, or an offset below zero.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise zipfile.BadZipFile(error) from None

    @property
    def head(self) -> bytes:
        return self._bytes.head

    @property
    def bytes_read(self) -> int:
        return self._bytes.count

    def fraction_read(self) -> float | None:
        return self._gauge.count / self._size if self._size else None

    def stream(self) -> IO[bytes]:
        return io.BufferedReader(self._bytes, 1 << 16)

    def seekable(self) -> IO[bytes]:
        """Zip and Parquet keep their index at the end, so a stream of one is copied to disk."""
        if self._seekable is None:
            self._seekable = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self._bytes, self._seekable)
        self._seekable.seek(0)
        return self._seekable

    def _open(self, path: Path) -> IO[bytes]:
        try:
            return self._cleanup.enter_context(path.open("rb"))
        except OSError as error:
            raise self._report.fault(error.strerror or str(error)) from None

    def _unpack(self) -> Literal["text", "parquet", "workbook"]:
        for _ in range(limits.MAX_PACKING_LAYERS + 1):
            if self.head.startswith(_GZIP):
                self._bytes = _Expanding(self._bytes, self._report)
            elif self.head.startswith(_ZIP):
                archive = self._cleanup.enter_context(zipfile.ZipFile(self.seekable()))
                if "xl/workbook.xml" in archive.namelist():
                    return "workbook"
                self._bytes = self._gauge = self._only_member(archive)
            else:
                self._refuse_other_formats()
                return "parquet" if self.head.startswith(_PARQUET) else "text"
            self._seekable = None
        raise self._report.fault(
            f"it is packed more than {limits.MAX_PACKING_LAYERS} times over; unpack it first",
            reason="too_large",
        )

    def _only_member(self, archive: zipfile.ZipFile) -> _Metered:
        members = [member for member in archive.infolist() if not _is_clutter(member)]
        names = [member.filename for member in members]
        if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
            raise self._unread("an .xlsb or OpenDocument file; save it as .xlsx or CSV")
        if len(members) != 1:
            holds = f"{len(names):,} files ({listed([*map(brief, names)])})" if names else "nothing"
            raise self._unread(f"a zip of {holds}; it must hold one table")
        check_expansion(members[0].compress_size, members[0].file_size, self._report)
        self._size = members[0].file_size
        try:
            return _Metered(self._cleanup.enter_context(archive.open(members[0])))
        except RuntimeError:
            raise self._unread("a zip with a password or a rare method; unpack it first") from None

    def _refuse_other_formats(self) -> None:
        for magic, what in _UNREAD.items():
            if self.head.startswith(magic):
                raise self._unread(what)
        if self.head[257:263] in (b"ustar\0", b"ustar "):
            raise self._unread("a tar archive; unpack it first")

    def _unread(self, what: str) -> InputError:
        return self._report.fault(f"it is {what}", reason="unknown_format")


def _standard_input() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("'-' reads standard input, but nothing is piped in")
    return sys.stdin.buffer


def _regular_size(file: IO[bytes]) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except io.UnsupportedOperation:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _is_clutter(member: zipfile.ZipInfo) -> bool:
    """Folders, and what macOS adds to an archive."""
    path = PurePosixPath(member.filename)
    return member.filename.endswith("/") or "__MACOSX" in path.parts or path.name.startswith(".")
