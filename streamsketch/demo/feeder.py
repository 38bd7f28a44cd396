"""Publishing the flights data: the whole year, and then a season that slides for ever."""

import itertools
import time
from collections.abc import Iterator

import pandas as pd

from streamsketch.demo.flights import KEY, Flights
from streamsketch.kafka.publisher import Publisher
from streamsketch.kafka.settings import KafkaSecurity

TOPICS = {"a": "weather", "b": "delays"}
DAYS = 365
SEASON_DAYS = 90
_SECONDS_PER_DAY = 0.2


class Feeder:
    def __init__(self, flights: Flights, brokers: str, security: KafkaSecurity | None) -> None:
        self._streams = [
            (Publisher(brokers, topic, create=True, security=security), _split(cells))
            for topic, cells in zip(TOPICS.values(), (flights.weather, flights.delays), strict=True)
        ]

    def publish_year(self) -> Iterator[int]:
        """Yields each day once it is on its way, and ends when Kafka has confirmed them all."""
        for day in range(DAYS):
            self._publish(day, sign=1)
            yield day
        self._flush()

    def slide_for_ever(self) -> None:
        """Retract the oldest day until a season is left, then also add the next, round the year."""
        for step in itertools.count():
            self._publish(step % DAYS, sign=-1)
            if step >= DAYS - SEASON_DAYS:
                self._publish((step + SEASON_DAYS) % DAYS, sign=1)
            self._flush()
            time.sleep(_SECONDS_PER_DAY)

    def close(self) -> None:
        for publisher, _ in self._streams:
            publisher.close()

    def _publish(self, day: int, sign: int) -> None:
        for publisher, days in self._streams:
            if (cells := days.get(day)) is not None:
                publisher.add(cells[KEY], cells["column"], sign * cells["value"])

    def _flush(self) -> None:
        for publisher, _ in self._streams:
            publisher.flush()


def _split(cells: pd.DataFrame) -> dict[object, pd.DataFrame]:
    return dict(iter(cells.groupby("day")))
