"""Streams of updates, real and generated, and the exact products that they should give."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from streamsketch.demo.flights import KEY, Flights

GCIDE = Path("/usr/share/dictd/gcide.dict.dz")
CELL_BYTES = 16
_FULLEST = 1000


@dataclass(frozen=True)
class Stream:
    """`updates` has side, key, column and value, in time order. With only side A, the product is
    AᵀA, and its diagonal is not scored. Columns are numbered from the fullest."""

    title: str
    updates: pd.DataFrame
    wide: bool

    @classmethod
    def of(cls, title: str, updates: pd.DataFrame, wide: bool) -> "Stream":
        updates = updates.reset_index(drop=True).assign(key=pd.factorize(updates["key"])[0])
        columns = np.zeros(len(updates), int)
        for _, side in updates.groupby("side"):
            fullest = side.drop_duplicates(["key", "column"])["column"].value_counts().index
            columns[side.index] = fullest.get_indexer(side["column"])
        return cls(title, updates.assign(column=columns)[["side", "key", "column", "value"]], wide)

    @cached_property
    def matrices(self) -> list[scipy.sparse.csc_array]:
        height = self.updates["key"].max() + 1
        return [
            scipy.sparse.csc_array(
                (side["value"], (side["key"], side["column"])), (height, side["column"].max() + 1)
            )
            for _, side in self.updates.groupby("side")
        ]

    @property
    def exact_bytes(self) -> int:
        return CELL_BYTES * sum(matrix.count_nonzero() for matrix in self.matrices)

    @cached_property
    def product(self) -> np.ndarray:
        """Of the fullest columns."""
        return (self.matrices[0][:, :_FULLEST].T @ self.matrices[-1][:, :_FULLEST]).toarray()

    @cached_property
    def scored(self) -> np.ndarray:
        everything = np.ones(self.product.shape, bool)
        return np.triu(everything, 1) if len(self.matrices) == 1 else everything


def flights() -> Stream:
    data = Flights.load()
    both = pd.concat([data.weather.assign(side="a"), data.delays.assign(side="b")])
    both = both.assign(key=both.groupby(KEY).ngroup()).sort_values("time_hour", kind="stable")
    return Stream.of("Flights, weather × delays", both, wide=False)


def retail(path: Path) -> Iterator[Stream]:
    lines = pd.read_parquet(path).sort_values("InvoiceDate", kind="stable")
    lines = lines.assign(side="a", column=lines["StockCode"])
    counts = lines.assign(key=lines["InvoiceNo"], value=1.0)
    yield Stream.of("Online Retail, counts by invoice", counts, wide=True)
    spend = lines.assign(key=lines["CustomerID"], value=lines["Quantity"] * lines["UnitPrice"])
    yield Stream.of("Online Retail, spend by customer", spend.dropna(subset="key"), wide=True)


def gcide() -> Stream:
    paragraphs = re.split(r"\n\s*\n", gzip.decompress(GCIDE.read_bytes()).decode("latin-1").lower())
    words = pd.Series([sorted(set(re.findall("[a-z]{3,}", text))) for text in paragraphs])
    cells = words.explode().dropna().rename_axis("key").reset_index(name="column")
    return Stream.of("GCIDE, words by paragraph", cells.assign(side="a", value=1.0), wide=True)


def baskets_with_bots(keys: int = 100_000, bots: int = 20, bot_updates: int = 10_000) -> Stream:
    """A basket's updates come together. A bot's are spread over the whole time."""
    random, sides = np.random.default_rng(0), []
    for side, width, mean in (("a", 300, 5), ("b", 29, 2)):
        popularity = 1 / np.arange(1, width + 1)
        people = np.arange(keys).repeat(random.poisson(mean, keys))
        robots = keys + np.arange(bots).repeat(bot_updates)
        columns = random.choice(width, len(people) + len(robots), p=popularity / popularity.sum())
        times = np.append(people, random.uniform(0, keys, len(robots)))
        updates = {"key": np.append(people, robots), "column": columns, "time": times}
        sides.append(pd.DataFrame(updates).assign(side=side, value=1.0))
    both = pd.concat(sides).sort_values("time", kind="stable")
    return Stream.of("Baskets, 300 × 29, with 20 bots", both, wide=False)


def views_then_orders(keys: int = 60_000) -> Stream:
    """The hard case: a user's views look ordinary, and a very large order comes long after."""
    random, popularity = np.random.default_rng(0), 1 / np.arange(1, 301)
    users = np.arange(keys).repeat(random.poisson(6, keys))
    pages = random.choice(300, len(users), p=popularity / popularity.sum())
    views = pd.DataFrame({"side": "a", "key": users, "column": pages, "value": 1.0, "time": users})
    buyers = random.integers(keys, size=keys)
    orders = {"side": "b", "key": buyers, "column": random.integers(29, size=keys)}
    orders |= {"value": np.ceil(random.lognormal(3, 2, keys)), "time": buyers + keys // 10}
    both = pd.concat([views, pd.DataFrame(orders)]).sort_values("time", kind="stable")
    return Stream.of("Views, then heavy-tailed orders", both, wide=False)
