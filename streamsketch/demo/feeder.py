"""Publishing the flights data: the year 2013, and then the same flights in each later year."""

import itertools
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta

import pandas as pd

from streamsketch.kafka.publisher import Publisher
from streamsketch.kafka.settings import KafkaSecurity

DAYS = 365
# The last flight of a day in New York leaves within two days of that date's start in UTC.
_END_OF_DAY_0 = datetime(2013, 1, 3, tzinfo=UTC)
_SECONDS_PER_DAY = 1
_NOT_OF_THE_KEY = ["column", "value", "time", "day"]


class Feeder:
    """Each topic's table has `column`, `value`, `day`, maybe `time`, and the key's fields."""

    def __init__(
        self, topics: Mapping[str, pd.DataFrame], brokers: str, security: KafkaSecurity | None
    ) -> None:
        self._streams = [
            (
                Publisher(brokers, name, create=True, security=security),
                dict(iter(cells.groupby("day"))),
            )
            for name, cells in topics.items()
        ]

    def publish_year(self) -> Iterator[int]:
        """Yields each day once it is on its way, and ends when Kafka has confirmed them all."""
        for day in range(DAYS):
            self._publish(day)
            yield day
        self._flush()

    def replay_for_ever(self) -> None:
        """A day per second until it reaches today. A service rejects events of the future."""
        for day in itertools.count(DAYS):
            early = _END_OF_DAY_0 + timedelta(day) - datetime.now(UTC)
            time.sleep(max(_SECONDS_PER_DAY, early.total_seconds()))
            self._publish(day)
            self._flush()

    def close(self) -> None:
        for publisher, _ in self._streams:
            publisher.close()

    def _publish(self, number: int) -> None:
        year, day = divmod(number, DAYS)
        for publisher, days in self._streams:
            if (cells := days.get(day)) is not None:
                keys = cells.drop(columns=_NOT_OF_THE_KEY, errors="ignore")
                publisher.add(
                    keys.assign(year=year) if year else keys,
                    cells["column"],
                    cells["value"],
                    time=cells["time"] + timedelta(DAYS * year) if "time" in cells else None,
                )

    def _flush(self) -> None:
        for publisher, _ in self._streams:
            publisher.flush()
