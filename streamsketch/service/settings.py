"""The shape of the config file. A key with an `Option` is also a flag and a variable."""

from typing import Annotated, Literal

from msgspec import Struct, field

from streamsketch.options import Option

_SERVE = ("serve",)
_BOTH = ("serve", "worker")


def _flag(text: str, metavar: str | None = None, name: str | None = None) -> Option:
    return Option(text, metavar, name, commands=_BOTH)


class SideSettings(Struct):
    topic: Annotated[str | None, _flag("The topic of updates to {}.", "T", "topic_{}")] = None
    row: str | list[str] | None = None
    column: str | None = None
    value: str | float | None = None
    values: str | list[str] | None = None


class KafkaSettings(Struct):
    brokers: Annotated[
        str | list[str], Option("Kafka's address.", "H:P[,H:P]", commands=(*_BOTH, "publish"))
    ] = "localhost:9092"
    group: Annotated[
        str | None, _flag("The workers' consumer group; for a server, the one for lag tools.", "G")
    ] = None
    client: Annotated[str, _flag("The library; confluent needs the fast extra.", "NAME")] = (
        "kafka-python"
    )


class DeadLetterSettings(Struct):
    topic: Annotated[
        str | None, _flag("Keep rejected messages here, not in a file.", "T", "dead_letter_topic")
    ] = None
    max_bytes: int = 16 << 20


class WatchedPair(Struct, frozen=True):
    a: str
    b: str


class ServiceSettings(Struct):
    """The file's keys, less those of the sketch's `Settings` and of `KafkaSecurity`."""

    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    a: SideSettings = field(default_factory=SideSettings)
    b: SideSettings = field(default_factory=SideSettings)
    state: Annotated[str, _flag("For checkpoints and dead letters.", "DIR")] = "streamsketch-state"
    listen: Annotated[
        str | None, _flag("By default 127.0.0.1:8750; for a worker, a free local port.", "H:P")
    ] = None
    no_auth: Annotated[bool, _flag("Allow listening beyond loopback with no token.")] = False
    token_file: str | None = None
    on_gap: Annotated[Literal["halt", "skip"], _flag("If a log has lost messages.")] = "halt"
    checkpoint_seconds: Annotated[
        float, Option("Time between checkpoints.", "S", commands=_SERVE)
    ] = 10
    quality_seconds: float = 10
    stall_seconds: float = 120
    initial: Annotated[
        str | None, Option("On the first start, begin with this sketch.", "FILE", commands=_SERVE)
    ] = None
    partials: Annotated[
        str | None, _flag("The topic that workers write to, and their servers read.", "T")
    ] = None
    partial_seconds: float = 1
    session_seconds: float = 10
    dead_letters: DeadLetterSettings = field(default_factory=DeadLetterSettings)
    watch: list[WatchedPair] = field(default_factory=list)


TABLES: dict[str, type[Struct]] = {
    name: kind
    for name, kind in ServiceSettings.__annotations__.items()
    if type(kind) is type(Struct)
}
