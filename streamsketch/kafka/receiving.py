"""Receiving large answers with fewer reads and copies than kafka-python makes by itself."""

import socket
import struct
import sys
from typing import Any

import numpy as np
from kafka import errors as faults
from kafka.net.transport import KafkaTCPTransport
from kafka.protocol.consumer import FetchRequest

from streamsketch.kafka.fetch.answer import read_answer

MAX_ANSWER_BYTES = 100_000_000
_LENGTH_BYTES = 4
# An answer with more than this still to come is read straight into its place.
_READ_BYTES = 64 << 10
# A `struct timeval`: for so long, one read may keep the thread from its other connections.
_LONGEST_READ = struct.pack("ll", 0, 10_000)


class Answers:
    """Cuts a connection's bytes into answers. Each follows its length."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser
        self._await_length()

    @property
    def room(self) -> memoryview:
        """The part of the current answer, or of its length, that has not come yet."""
        return self._buffer[self._held :]

    def completed_by(self, data: bytes | memoryview) -> list[Any]:
        """`data` is the next bytes. They may have been read into `room`."""
        answers = []
        rest = memoryview(data)
        while rest:
            room = self.room
            count = min(len(rest), len(room))
            if rest.obj is not room.obj:
                room[:count] = rest[:count]
            rest = rest[count:]
            self._held += count
            if self._held == len(self._buffer) and not self._has_length:
                self._await_answer(int.from_bytes(self._buffer, signed=True))
            if self._held == len(self._buffer):
                frame = self._buffer
                self._await_length()
                answers.append(self._decoded(frame))
        return answers

    def _decoded(self, frame: memoryview) -> Any:
        """Its correlation id, which the connection checks, and the answer."""
        asked = self._parser.in_flight_requests
        if not asked or asked[0].request_api_key != FetchRequest.API_KEY:
            return self._parser._process_response(_Frame(frame))  # noqa: SLF001 (it has no public way)
        try:
            answer = read_answer(frame, asked.popleft().request_api_version)
        except ValueError as error:
            raise faults.KafkaProtocolError(f"Unable to decode response: {error}") from None
        return answer.correlation_id, answer

    def _await_length(self) -> None:
        self._buffer = memoryview(bytearray(_LENGTH_BYTES))
        self._held = 0
        self._has_length = False

    def _await_answer(self, length: int) -> None:
        if not 0 <= length <= MAX_ANSWER_BYTES:
            raise faults.InvalidReceiveError(f"Invalid frame length: {length}")
        self._buffer = np.empty(length, np.uint8).data  # a bytearray would be zeroed first
        self._held = 0
        self._has_length = True


class PlainTransport(KafkaTCPTransport):  # type: ignore[misc]
    """The library reads 4 kB at a time, and must wait for the interpreter after each read."""

    answers: Answers  # given as soon as the connection is made

    def __init__(self, net: Any, opened: Any, host: str) -> None:
        super().__init__(net, opened, host=host)
        # Elsewhere the limit is on each pause within a read, and not on the whole read.
        self._may_wait = sys.platform == "linux"
        if self._may_wait:
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _LONGEST_READ)

    def _sock_recv(self) -> tuple[bytes | memoryview, Exception | None]:
        room = self.answers.room
        try:
            data = self._filled(room) if len(room) > _READ_BYTES else self._sock.recv(_READ_BYTES)
        except (BlockingIOError, InterruptedError):
            return b"", None
        except OSError as error:
            return b"", faults.KafkaConnectionError(error)
        return data, None if data else faults.KafkaConnectionError("socket disconnected")

    def _filled(self, room: memoryview) -> memoryview:
        """A broker sends in small pieces. Waking for each would take the GIL from the decoding."""
        if not self._may_wait:
            return room[: self._sock.recv_into(room)]
        self._sock.setblocking(True)
        try:
            return room[: self._sock.recv_into(room, 0, socket.MSG_WAITALL)]
        finally:
            self._sock.setblocking(False)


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
