"""Kafka records, as the readers of messages see them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from streamsketch.sketch.arrays import Seconds


class Record(NamedTuple):
    offset: int
    timestamp_ms: int
    value: bytes | None
    key: bytes | None = None


class Fetched(Protocol):
    """Consecutive messages of one partition. Only `values` is touched for every one."""

    @property
    def values(self) -> list[bytes | None]: ...

    @property
    def longest(self) -> int:
        """No value has more bytes."""

    def record(self, index: int) -> Record: ...

    def headers(self, index: int) -> Sequence[tuple[str, bytes | None]]: ...

    def timestamps(self, start: int, stop: int) -> Seconds:
        """In milliseconds."""


class Stretch:
    """The messages from `start` up to, not including, `stop`."""

    def __init__(self, fetched: Fetched, start: int, stop: int | None = None) -> None:
        self._fetched = fetched
        self._indexes = range(len(fetched.values))[start:stop]
        self.values, self.longest = fetched.values[start:stop], fetched.longest

    def record(self, index: int) -> Record:
        return self._fetched.record(self._indexes[index])

    def headers(self, index: int) -> Sequence[tuple[str, bytes | None]]:
        return self._fetched.headers(self._indexes[index])

    def timestamps(self, start: int, stop: int) -> Seconds:
        indexes = self._indexes[start:stop]
        return self._fetched.timestamps(indexes.start, indexes.stop)
