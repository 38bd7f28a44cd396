"""nycflights13 (CC0) as two narrow, signed streams that share the key (airport, hour).

A is the hour's weather in standard deviations from its mean. B is minutes of departure delay, by
airline. An entry of AᵀB is large where an airline's delays pile up in that kind of weather.
"""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from streamsketch.demo.extra import installed_file

KEY = ["origin", "time_hour"]
_WEATHER = {
    "temp": "temperature",
    "dewp": "dew point",
    "humid": "humidity",
    "wind_speed": "wind speed",
    "precip": "precipitation",
    "pressure": "air pressure",
    "visib": "visibility",
}
_SUFFIXES = r" (Inc\.|Co\.|Corporation)$"


@dataclass(frozen=True)
class Flights:
    """Each side is a table of cells: the key's fields, `day` (from 0), `column` and `value`."""

    weather: pd.DataFrame
    delays: pd.DataFrame

    @classmethod
    def load(cls) -> "Flights":
        weather = pd.read_csv(data_file("weather.csv"), usecols=[*KEY, *_WEATHER]).set_index(KEY)
        standardised = ((weather - weather.mean()) / weather.std()).rename(columns=_WEATHER)
        readings = standardised.reset_index().melt(KEY, var_name="column")
        flights = pd.read_csv(data_file("flights.csv.zip"), usecols=[*KEY, "carrier", "dep_delay"])
        delays = flights[KEY].assign(
            column=flights["carrier"].map(airline_names()),
            value=flights["dep_delay"],
        )
        return cls(_by_day(readings), _by_day(delays))

    def exact_product(self) -> pd.DataFrame:
        """By a join, with no sketch."""
        a, b = (
            side.pivot_table("value", KEY, "column", "sum", fill_value=0)
            for side in (self.weather, self.delays)
        )
        a, b = a.align(b, join="inner", axis=0)
        return a.T.dot(b)


def airline_names() -> "pd.Series[str]":
    names = pd.read_csv(data_file("airlines.csv"), index_col="carrier")["name"]
    return names.str.replace(_SUFFIXES, "", regex=True)


def data_file(name: str) -> Path:
    return installed_file("nycflights13", f"nycflights13/data/{name}")


def _by_day(cells: pd.DataFrame) -> pd.DataFrame:
    hours = pd.to_datetime(cells["time_hour"], format="ISO8601")
    return cells.assign(day=hours.dt.day_of_year - 1).dropna()
