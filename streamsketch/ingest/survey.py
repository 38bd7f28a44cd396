"""What the brokers say about the input topics at one moment."""

import time
from collections.abc import Collection
from dataclasses import dataclass

from streamsketch.errors import BrokerError
from streamsketch.kafka.adapter import Admin, TopicDescription, partitions_of
from streamsketch.storage.inputs import listed, named_topics
from streamsketch.storage.progress import Partition, Progress


class MissingTopicError(BrokerError):
    pass


@dataclass(frozen=True)
class Survey:
    # On the monotonic clock, from before the first request: `ends` holds all published by then.
    taken_at: float
    topics: dict[str, TopicDescription]
    starts: dict[Partition, int]
    stable: dict[Partition, int]
    ends: dict[Partition, int]
    # Of the workers' inputs, if the topic holds partials.
    upstream: "Survey | None" = None

    def positions(self, progress: Progress) -> dict[Partition, int]:
        """How far each log, of either hop, has reached the sketch."""
        held, positions = progress.positions(), {}
        for partition, start in self.starts.items():
            topic = progress.topics.get(partition.topic)
            same = topic is not None and topic.id == self.topics[partition.topic].id
            positions[partition] = held.get(partition, start) if same else start
        if self.upstream and progress.upstream:
            positions |= self.upstream.positions(progress.upstream)
        return positions

    @property
    def all_ends(self) -> dict[Partition, int]:
        return self.ends | (self.upstream.ends if self.upstream else {})


def topics_to_read(admin: Admin, progress: Progress) -> list[str]:
    """Those that are named, and those that a pattern matches now."""
    patterns = [each for _, each in listed(progress.inputs) if each.is_pattern]
    if not patterns:
        return list(progress.topics)
    matching = (name for name in admin.topic_names() if any(each.reads(name) for each in patterns))
    if not (names := [*dict.fromkeys([*named_topics(progress.inputs), *matching])]):
        raise MissingTopicError(
            f"no topic matches '{patterns[0].topic}'; reading starts once one does"
        )
    return names


def describe_all(admin: Admin, names: Collection[str]) -> dict[str, TopicDescription]:
    topics = admin.describe(names)
    if missing := [f"'{name}'" for name in names if name not in topics]:
        what = "topic {} does" if len(missing) == 1 else "topics {} do"
        raise MissingTopicError(
            f"{what.format(' and '.join(missing))} not exist; reading starts once created"
        )
    return topics


def take_survey(admin: Admin, names: Collection[str]) -> Survey:
    taken_at = time.monotonic()
    topics = describe_all(admin, names)
    partitions = partitions_of(topics)
    starts, stable, ends = (admin.offsets(partitions, edge) for edge in ("start", "stable", "end"))
    if any(found.get(each, -1) < 0 for found in (starts, stable, ends) for each in partitions):
        raise BrokerError("a partition has no leader that knows its offsets yet")
    return Survey(taken_at, topics, starts, stable, ends)


def compacted_among(admin: Admin, names: Collection[str]) -> frozenset[str]:
    policies = {name: admin.topic_config(name).get("cleanup.policy", "") for name in names}
    return frozenset(name for name, policy in policies.items() if "compact" in policy)
