"""Receiving large answers with fewer reads and copies than kafka-python makes by itself."""

from typing import Any

from kafka import errors as faults
from kafka.net.transport import KafkaTCPTransport

MAX_ANSWER_BYTES = 100_000_000
_READ_BYTES = 4 << 20
_LENGTH_BYTES = 4


class PlainTransport(KafkaTCPTransport):  # type: ignore[misc]
    def _sock_recv(self) -> tuple[bytes, Exception | None]:
        """The library reads 4 kB at a time, and must wait for the interpreter after each read."""
        try:
            data = self._sock.recv(_READ_BYTES)
        except (BlockingIOError, InterruptedError):
            return b"", None
        except OSError as error:
            return b"", faults.KafkaConnectionError(error)
        return data, None if data else faults.KafkaConnectionError("socket disconnected")


class Answers:
    """Cuts a connection's bytes into answers. Each follows its length."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser
        self._pieces: list[bytes | memoryview] = []
        self._held, self._due = 0, _LENGTH_BYTES

    def completed_by(self, data: bytes) -> list[Any]:
        self._pieces.append(data)
        self._held += len(data)
        if self._held < self._due:
            return []
        rest, answers = memoryview(b"".join(self._pieces)), []
        while len(rest) >= (due := _end_of_first(rest)):
            frame, rest = _Frame(rest[_LENGTH_BYTES:due]), rest[due:]
            answers.append(self._parser._process_response(frame))  # noqa: SLF001 (it has no public way)
        self._pieces, self._held, self._due = [rest] if rest else [], len(rest), due
        return answers


def _end_of_first(data: memoryview) -> int:
    if len(data) < _LENGTH_BYTES:
        return _LENGTH_BYTES
    if not 0 <= (length := int.from_bytes(data[:_LENGTH_BYTES], signed=True)) <= MAX_ANSWER_BYTES:
        raise faults.InvalidReceiveError(f"Invalid frame length: {length}")
    return _LENGTH_BYTES + length


class _Frame:
    """The library reads the header in small parts, and then all the rest, which needs no copy."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._at = data, 0

    def read(self, count: int | None = None) -> bytes | memoryview:
        if count is None:
            return self._data[self._at :]
        self._at += count
        return bytes(self._data[self._at - count : self._at])

    def seek(self, at: int) -> None:
        self._at = at

    def tell(self) -> int:
        return self._at
