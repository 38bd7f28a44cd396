"""How this process has read its messages. No snapshot or partial holds this."""

from collections.abc import Iterable

from streamsketch.messages.bulk.intake import Outcome


class ReadCounts:
    """The ingest thread alone adds. Any thread may read the share."""

    def __init__(self) -> None:
        self.one_at_a_time_share: float | None = None
        self._read = 0
        self._one_at_a_time = 0

    def add(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            self._read += outcome.read
            self._one_at_a_time += outcome.one_at_a_time
        if self._read:
            self.one_at_a_time_share = self._one_at_a_time / self._read
