"""The demo's broker, feeder and services, in a temporary folder."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from streamsketch.demo.broker import embedded_broker
from streamsketch.demo.feeder import Feeder
from streamsketch.demo.schedules import Schedules
from streamsketch.errors import ServiceError
from streamsketch.kafka.settings import Cluster, KafkaSecurity
from streamsketch.service.config import load_config
from streamsketch.service.server import Server

TOPICS = {"a": "schedules", "b": "outcomes"}
MEMORY = 2_400_000
# The weeks that hold a day of 2013.
_WINDOW = {"window": "371d", "pane": "7d"}
_FREE_PORT = "127.0.0.1:0"


@dataclass(frozen=True)
class Stack:
    url: str
    countsketch_url: str
    feeder: Feeder


@contextmanager
def running_stack(data: Schedules, listen: str | None) -> Iterator[Stack]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamsketch-")))
        brokers = stack.enter_context(embedded_broker(folder))
        # The variables may describe the user's own cluster, and this one is plain.
        cluster = Cluster(brokers, KafkaSecurity())
        tables = dict(zip(TOPICS.values(), (data.facts, data.outcomes), strict=True))
        feeder = stack.enter_context(closing(Feeder(tables, brokers, cluster.security)))

        def serve(name: str, settings: Mapping[str, object], address: str | None) -> str:
            topics = {f"{side}.topic": topic for side, topic in TOPICS.items()}
            config = load_config(None, {"state": str(folder / name), **topics, **settings})
            config.settings.listen = address
            return stack.enter_context(closing(Server(replace(config, cluster=cluster)))).url

        adaptive = {"memory": MEMORY, **_WINDOW}
        try:
            url = serve("adaptive", adaptive, listen)
        except ServiceError:
            if listen:
                raise
            url = serve("adaptive", adaptive, _FREE_PORT)  # the usual port is taken
        # With no window, so that all of its memory goes to the year's sum.
        size = MEMORY // 8 // sum(cells["column"].nunique() for cells in tables.values())
        yield Stack(url, serve("countsketch", {"size": size}, _FREE_PORT), feeder)
