"""A group's offsets. The metadata of each says who wrote it.

A worker's holds the anchor, so that the next reader can prove that the log is still the same.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
from kafka.protocol.consumer import OffsetCommitRequest, OffsetFetchRequest

from streamsketch.kafka.refusals import Resources, require_ok
from streamsketch.kafka.wire import Wire
from streamsketch.storage.progress import Anchor, Cursor, Partition

OF_A_SERVER = "streamsketch server"

_Entry = TypeVar("_Entry")


class Committed(NamedTuple):
    offset: int
    metadata: str

    @classmethod
    def of(cls, cursor: Cursor) -> "Committed":
        return cls(cursor.position, msgspec.json.encode(cursor.anchor).decode())

    def cursor(self) -> Cursor:
        try:
            anchor = msgspec.json.decode(self.metadata, type=Anchor)
        except ValueError:  # nothing was read yet, or a person set the offset
            anchor = None
        behind = anchor is not None and anchor.offset < self.offset
        return Cursor(self.offset, self.offset, anchor if behind else None)


def by_topic(
    partitions: Iterable[Partition], entry: Callable[[Partition], _Entry]
) -> list[tuple[str, list[_Entry]]]:
    """The shape in which requests list partitions."""
    grouped: dict[str, list[_Entry]] = {}
    for partition in partitions:
        grouped.setdefault(partition.topic, []).append(entry(partition))
    return [*grouped.items()]


def read_offsets(
    wire: Wire, group: str, partitions: Collection[Partition], stable: bool = False
) -> dict[Partition, Committed]:
    """One attempt. With `stable`, it is refused while a transaction holds one of the offsets."""
    request = OffsetFetchRequest(
        group_id=group,
        topics=by_topic(partitions, lambda each: each.number),
        require_stable=stable,
        min_version=7 if stable else None,
        max_version=7,
    )
    answer = wire.ask(wire.coordinator("group", group), request)
    doing = f"read the offsets of group '{group}'"
    require_ok(answer.error_code, doing, Resources(group=group))
    require_each_ok(answer, doing, group)
    return {
        Partition(topic.name, each.partition_index): Committed(
            each.committed_offset, each.metadata or ""
        )
        for topic in answer.topics
        for each in topic.partitions
        if each.committed_offset >= 0
    }


def write_offsets(wire: Wire, group: str, offsets: Mapping[Partition, Committed]) -> None:
    """One attempt, from outside the group."""
    request = OffsetCommitRequest(
        group_id=group,
        generation_id_or_member_epoch=-1,
        member_id="",
        topics=entries(offsets, OffsetCommitRequest.OffsetCommitRequestTopic),
        max_version=8,
    )
    answer = wire.ask(wire.coordinator("group", group), request)
    require_each_ok(answer, f"commit offsets to group '{group}'", group)


def entries(offsets: Mapping[Partition, Committed], topic_kind: Any) -> list[Any]:
    partition_kind = getattr(topic_kind, topic_kind.__name__.replace("Topic", "Partition"))

    def entry(partition: Partition) -> Any:
        offset, metadata = offsets[partition]
        return partition_kind(
            partition_index=partition.number, committed_offset=offset, committed_metadata=metadata
        )

    return [topic_kind(name=name, partitions=own) for name, own in by_topic(offsets, entry)]


def require_each_ok(answer: Any, doing: str, group: str, transactional_id: str = "") -> None:
    for topic in answer.topics:
        about = Resources(topic.name, "Read", group, transactional_id)
        for partition in topic.partitions:
            require_ok(partition.error_code, doing, about)
