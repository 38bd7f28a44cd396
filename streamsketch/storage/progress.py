"""How far a service has read, and what it counted. Stored in the same file as its sketch."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

from msgspec import UNSET, Struct, UnsetType, field, msgpack

from streamsketch.errors import IncompatibleError
from streamsketch.messages.mapping import FieldMapping
from streamsketch.sketch.arrays import SIDES, SideName
from streamsketch.sketch.coverage import Span
from streamsketch.sketch.results import Offsets

GapKind = Literal["retention", "truncation", "recreated", "cluster"]


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"topic '{self.topic}', partition {self.number}"


class Input(Struct, frozen=True):
    """Where a side's updates come from. Without a mapping, messages have a native form."""

    topic: str
    mapping: FieldMapping | None = None

    def __str__(self) -> str:
        form = "native messages" if self.mapping is None else f"the mapping {self.mapping}"
        return f"topic '{self.topic}' with {form}"


class Anchor(Struct, frozen=True):
    """The last message read from a partition. If the log no longer has it, it was rewritten."""

    offset: int
    timestamp_ms: int
    digest: int


class Cursor(Struct):
    """Offsets from `start` up to, not including, `position` have been read."""

    start: int
    position: int
    anchor: Anchor | None = None
    # Partials that end before this offset are in the sketch, even past `position`.
    applied_before: int = 0


class TopicProgress(Struct):
    id: str | None = None
    # True if the log's head was already gone when it was first read.
    began_late: bool = False
    cursors: dict[int, Cursor] = field(default_factory=dict)
    applied: int = 0
    cells: int = 0
    rejected: dict[str, int] = field(default_factory=dict)

    def count(self, applied: int, cells: int, rejected: Mapping[str, int]) -> None:
        self.applied += applied
        self.cells += cells
        for reason, number in rejected.items():
            self.rejected[reason] = self.rejected.get(reason, 0) + number


class Gap(Struct, frozen=True):
    """A break in a log that the service was told to skip."""

    kind: GapKind
    topic: str | None
    partition: int | None
    cause: str
    time: float


class Progress(Struct):
    inputs: dict[SideName, Input]
    topics: dict[str, TopicProgress]
    cluster_id: str | None = None
    # What was read before a gap; the cursors cover what came after.
    closed: list[Span] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    # If the one topic holds partials: what the workers have read. It has no inputs until known.
    upstream: "Progress | None" = None
    # The name of the saved sketch that the first start began with.
    initial: str | None = None
    # When the sketch stopped being exact, in seconds since 1970. Format 1 does not have it.
    exact_until: float | UnsetType = UNSET

    @classmethod
    def empty(cls, inputs: dict[SideName, Input]) -> "Progress":
        return cls(inputs, {source.topic: TopicProgress() for source in inputs.values()})

    @classmethod
    def of_partials(cls, topic: str, inputs: dict[SideName, Input]) -> "Progress":
        return cls({}, {topic: TopicProgress()}, upstream=cls.empty(inputs))

    @property
    def origin(self) -> "Progress":
        """The hop that reads the users' own messages."""
        return self.hops()[-1]

    def hops(self) -> list["Progress"]:
        return [self] if self.upstream is None else [self, self.upstream]

    def cursors(self) -> dict[Partition, Cursor]:
        return {
            Partition(name, number): cursor
            for name, topic in self.topics.items()
            for number, cursor in topic.cursors.items()
        }

    def positions(self) -> dict[Partition, int]:
        return {partition: cursor.position for partition, cursor in self.cursors().items()}

    def copy(self) -> "Progress":
        return msgpack.decode(msgpack.encode(self), type=Progress)

    def offsets(self) -> Offsets:
        return {
            name: {number: cursor.position for number, cursor in topic.cursors.items()}
            for hop in self.hops()
            for name, topic in hop.topics.items()
        }

    def missed(self) -> tuple[int, int]:
        """The messages that were rejected, and the gaps that were skipped."""
        topics = (topic for hop in self.hops() for topic in hop.topics.values())
        rejected = sum(sum(topic.rejected.values()) for topic in topics)
        return rejected, sum(len(hop.gaps) for hop in self.hops())

    def caveats(self, compacted: Collection[str]) -> list[str]:
        """How the topics' histories limit what the answer means."""
        late = [name for hop in self.hops() for name, each in hop.topics.items() if each.began_late]
        how = "gone" if self.upstream is None else "gone, or behind the group's offsets,"
        return [
            f"the oldest messages of topic '{name}' were {how} before it was first read, "
            "so the answer holds only the later ones"
            for name in late
        ] + [
            f"topic '{name}' is compacted: updates add up and do not replace each other, so the "
            "answer lacks any that compaction removed before they were read"
            for name in sorted(compacted)
        ]

    def spans(self, partition: Partition) -> list[Span]:
        name, number = partition
        topic = self.topics[name]
        cursor = topic.cursors[number]
        return [
            Span(side, self.cluster_id, name, topic.id, number, cursor.start, cursor.position)
            for side, source in self.inputs.items()
            if source.topic == name
        ]

    def coverage(self) -> tuple[Span, ...]:
        closed = [span for hop in self.hops() for span in hop.closed]
        origin = self.origin
        return (*closed, *(span for each in origin.cursors() for span in origin.spans(each)))


def require_same_inputs(
    mine: Mapping[SideName, Input], theirs: Mapping[SideName, Input], me: str, them: str
) -> None:
    for side in SIDES if theirs else ():
        had, has = (inputs.get(side, "no topic") for inputs in (mine, theirs))
        if had != has:
            raise IncompatibleError(
                f"{me} has {side.upper()} from {had}, but {them} has it from {has}"
            )
