"""The little that the project needs from a Kafka client. Every failure is a `BrokerError`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from streamsketch.errors import BrokerError
from streamsketch.messages.record import Fetched
from streamsketch.storage.progress import Cursor, Partition

CONNECT_SECONDS = 5
REQUEST_SECONDS = 10

Headers = list[tuple[str, bytes]]
# "stable" is the first offset of the oldest open transaction, or else the same as "end".
LogEdge = Literal["start", "stable", "end"]


class OutOfRangeError(BrokerError):
    """A position is no longer in the log: retention passed it, or the log was cut."""


class UnreadableError(BrokerError):
    """A record batch failed its checksum or could not be decompressed."""


@dataclass(frozen=True)
class TopicDescription:
    id: str | None
    partitions: int


class Admin(Protocol):
    def cluster_id(self) -> str | None: ...

    def topic_names(self) -> list[str]:
        """All that this client may describe."""

    def describe(self, topics: Collection[str]) -> dict[str, TopicDescription]:
        """Asks the broker each time. Topics that do not exist are left out."""

    def topic_config(self, topic: str) -> dict[str, str]:
        """Empty if the broker will not tell."""

    def offsets(self, partitions: Collection[Partition], edge: LogEdge) -> dict[Partition, int]: ...

    def create_topic(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        """Does nothing if it exists."""

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        """For lag tools. Refused if the group holds offsets that some consumer resumes from."""

    def leave_note(self, group: str, partition: Partition, text: str) -> None:
        """As the metadata of an offset, in a group that nothing consumes with."""

    def note(self, group: str, partition: Partition) -> str:
        """Empty if there is none."""

    def close(self) -> None: ...


class Reader(Protocol):
    """Reads committed messages from given offsets, and never moves on its own."""

    def poll(self, seconds: float) -> dict[Partition, Fetched]: ...

    def positions(self) -> dict[Partition, int]:
        """Past all that `poll` returned, and past markers and aborted data that it skipped."""

    def close(self) -> None: ...


class Writer(Protocol):
    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None = None,
        headers: Headers | None = None,
    ) -> Callable[[], None]:
        """Start to send. Calling the result waits for the broker's confirmation."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Assignment:
    partitions: list[Partition]
    # The client's proof of the generation of the group in which they were assigned.
    generation: object


class Member(Protocol):
    """A place in a consumer group, and a transactional producer that it fences."""

    def assignment(self, seconds: float) -> Assignment | None:
        """Keeps the place. The result is the same object until the group rebalances."""

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, Cursor]:
        """Waits for open transactions. Leaves out those with no offset, or one for lag tools."""

    def commit(
        self,
        assignment: Assignment,
        topic: str,
        messages: Sequence[bytes],
        cursors: Mapping[Partition, Cursor],
    ) -> None:
        """Both or neither."""

    def close(self) -> None: ...


class Driver(Protocol):
    """One client library, set up for one cluster."""

    name: str

    def admin(self) -> Admin: ...

    def reader(self, positions: Mapping[Partition, int]) -> Reader: ...

    def writer(self, max_message_bytes: int, timeout: float) -> Writer: ...

    def member(
        self, group: str, topics: Collection[str], session_seconds: float, max_message_bytes: int
    ) -> Member: ...


def partitions_of(topics: Mapping[str, TopicDescription]) -> Sequence[Partition]:
    return [
        Partition(name, number)
        for name, topic in topics.items()
        for number in range(topic.partitions)
    ]
