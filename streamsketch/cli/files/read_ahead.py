"""Reading files in a second process, while the first loads the sketch's code and then adds.

A thread would gain half as much, for imports and a good part of reading both need the GIL.
"""

import os
import pickle
import queue
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, NamedTuple, NoReturn, Self

from streamsketch.errors import StreamsketchError
from streamsketch.tables import Batch, TableReader
from streamsketch.tables.report import Report

# At most 64 MiB wait to be taken, which is room for what can be read while numba loads.
_PACKET_BYTES = 1 << 17
_MOST_PACKETS = 512


class _Progress(NamedTuple):
    batch: Batch
    fraction_read: float | None
    rows: int


# A file gives its batches and then its report. A fault ends all reading.
_Message = _Progress | Report | Exception


class ReadAhead:
    """Reads the files in turn. Each batch and each fault arrives where it would in one process."""

    def __init__(self, readers: Sequence[TableReader]) -> None:
        self._readers = readers
        self._child = 0
        self._messages: IO[bytes] | None = None

    def __enter__(self) -> Self:
        if not _can_fork():
            return self
        ours, theirs = socket.socketpair()
        with ours, theirs:
            try:
                self._child = os.fork()
            except OSError:  # no room for another process, so this one reads
                return self
            if not self._child:
                ours.close()
                _be_the_child(self._readers, theirs)
            self._messages = ours.makefile("rb")  # keeps the socket open
        return self

    def __exit__(self, *_: object) -> None:
        if self._messages is not None:
            self._messages.close()  # which ends the child
            with suppress(ChildProcessError):  # if SIGCHLD is ignored
                os.waitpid(self._child, 0)

    def batches(self, reader: TableReader) -> Iterator[Batch]:
        """In place of `reader.batches()`, for each reader in turn."""
        if self._messages is None:
            yield from reader.batches()
            return
        while True:
            message = _receive(self._messages, reader.report.name)
            if isinstance(message, Exception):
                raise message
            if isinstance(message, Report):
                reader.report = message
                return
            reader.fraction_read = message.fraction_read
            reader.report.rows = message.rows
            yield message.batch


def _can_fork() -> bool:
    """macOS's own libraries do not survive a fork, and nor do locks that other threads hold."""
    return sys.platform == "linux" and threading.active_count() == 1


def _receive(messages: IO[bytes], file: str) -> _Message:
    try:
        message: _Message = pickle.load(messages)  # safe, as only our own child writes them
    except (EOFError, pickle.UnpicklingError):
        raise StreamsketchError(
            f"{file}: the process that was reading it died; the system may be out of memory"
        ) from None
    return message


def _be_the_child(readers: Sequence[TableReader], parent: socket.socket) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too
        packets: queue.Queue[bytes | memoryview] = queue.Queue(_MOST_PACKETS)
        threading.Thread(target=_end_with, args=[parent]).start()
        sender = threading.Thread(target=_send, args=[packets, parent])
        sender.start()
        for message in _read(readers):
            data = memoryview(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
            for start in range(0, len(data), _PACKET_BYTES):
                packets.put(data[start : start + _PACKET_BYTES])
        packets.put(b"")  # the end
        sender.join()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(0)  # what is left of the command, and of its exit, belongs to the parent


def _read(readers: Sequence[TableReader]) -> Iterator[_Message]:
    try:
        for reader in readers:
            for batch in reader.batches():
                yield _Progress(batch, reader.fraction_read, reader.report.rows)
            yield reader.report
    except StreamsketchError as error:
        yield error
    except Exception as error:
        error.add_note(traceback.format_exc())  # a pickle has no traceback
        yield error


def _send(packets: queue.Queue[bytes | memoryview], parent: socket.socket) -> None:
    with suppress(ConnectionError):  # the parent has gone
        while packet := packets.get():
            parent.sendall(packet)


def _end_with(parent: socket.socket) -> None:
    """The parent sends nothing. So the child goes as soon as it does, even from a silent pipe."""
    with suppress(ConnectionError):
        parent.recv(1)
    os._exit(0)
