"""A year of real events under a window, through Apache Kafka with kill -9, and past the memory.

python -m benchmarks.year_kafka ONLINE_RETAIL.parquet
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.topics import kafka
from streamsketch import ProductSketch, Publisher
from streamsketch.demo.flights import KEY, Flights
from tests.support.service import Service
from tests.support.streams import Streams
from tests.support.tier import Tier
from tests.support.timed import ages, assert_answers_for, exact_product, fill

_DAYS, _KILLS, _SEEDS, _FULLEST = 28, 3, 8, 300
_METHODS = {"memory": "64MB"}, {"size": 64, "max_columns": 5000}


def _years(retail: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    def seconds(times: pd.Series) -> pd.Series:
        return pd.to_datetime(times, utc=True).dt.as_unit("s").astype("int64")

    lines = pd.read_parquet(retail).dropna(subset="CustomerID")
    lines = lines.assign(key=lines.CustomerID.astype(int), time=seconds(lines.InvoiceDate))
    spend = lines.assign(side="b", column=lines.StockCode, value=lines.Quantity * lines.UnitPrice)
    yield "Online Retail", pd.concat([spend.assign(side="a", value=1.0), spend], ignore_index=True)
    data = Flights.load()
    both = pd.concat([data.weather.assign(side="a"), data.delays.assign(side="b")])
    both = both.assign(key=both.groupby(KEY).ngroup(), time=seconds(both.time_hour))
    yield "Flights", both.reset_index(drop=True)


def _through_kafka(frame: pd.DataFrame, folder: Path) -> None:
    """A plain server, and a worker with its server, for each method."""
    topics = Streams(kafka(), partitions=2)
    with ExitStack() as stack:

        def new_service(*arguments: str, command: str = "serve", **options: object) -> Service:
            service = Service(Path(tempfile.mkdtemp(dir=folder)), [command, *arguments], **options)
            stack.callback(service.kill)
            return service

        groups = []
        for settings in _METHODS:
            streams = Streams(kafka(), create=False, window=f"{_DAYS}d", **settings)
            tier = Tier(streams, new_service)
            streams.flags[: len(topics.flags)] = topics.flags
            plain = new_service(*streams.flags, "--checkpoint-seconds=0.2")
            groups.append([each.start() for each in (plain, tier.server(), tier.worker())])
        sides = {
            side: stack.enter_context(Publisher(kafka().address, getattr(topics, side)))
            for side in "ab"
        }
        for stage, rows in enumerate(np.array_split(np.arange(len(frame)), _KILLS + 1)):
            for some in np.array_split(rows, 20):
                for side, own in frame.iloc[some].groupby("side"):
                    sides[side].add(own.key, own.column, own.value, time=own.time)
            for publisher in sides.values():
                publisher.flush()
            if stage < _KILLS:
                time.sleep(0.3)
                for group in groups:
                    group[stage].kill()
                    group[stage].start()
        for settings, group in zip(_METHODS, groups, strict=True):
            for server in group[:2]:
                server.client.top(1, fresh=True)
                assert server.status()["cells"] == len(frame)
                sketch = server.client.snapshot()
                for days in (_DAYS, 7):
                    found = sketch.product(last=f"{days}d")
                    assert found.exact == ("memory" in settings)
                    assert_answers_for(found, frame[ages(frame) < days], settings)


def _coverage(frame: pd.DataFrame, half_life: float | None) -> str:
    """With a quarter of the memory that the window's exact cells take."""
    live, window = frame[ages(frame) < _DAYS], {"window": f"{_DAYS}d"}
    memory = max(112_000, fill(ProductSketch(memory="64MB", **window), live, 2000).nbytes // 4)
    names = [own.column.value_counts().index[:_FULLEST] for _, own in live.groupby("side")]
    weights = 0.5 ** (ages(live) / half_life) if half_life else 1
    truth = exact_product(live.assign(value=live.value * weights)).loc[*names].to_numpy()
    largest, covered, errors = np.argsort(-np.abs(truth), axis=None)[:1000], [], []
    for seed in range(_SEEDS):
        sketch = ProductSketch(seed=seed, memory=memory, **window)
        fill(sketch, frame[ages(frame) < 2 * _DAYS], 2000)
        found = sketch.product(*names, half_life=half_life and f"{half_life}d")
        assert not found.exact
        covered.append((np.abs(found.values - truth) <= 1.96 * found.stderr + 1e-6).ravel())
        errors.append(np.linalg.norm(found.values - truth) / np.linalg.norm(truth))
    shares = np.mean(covered), np.mean(np.array(covered)[:, largest])
    return f"{memory / 1000:.0f} kB | {np.mean(errors):.2g} | {shares[0]:.1%} | {shares[1]:.1%}"


def main(retail: Path, through_kafka: bool = True) -> None:
    for name, year in _years(retail):
        orders = {
            "in time order": year.sort_values("time"),
            "shuffled": year.sample(frac=1, random_state=0),
        }
        for order, frame in orders.items():
            frame = frame[["side", "key", "column", "value", "time"]]
            for half_life in (None, 7):
                span = f"`half_life={half_life}d`" if half_life else "the window"
                print(f"| {name}, {order} | {span} | {_coverage(frame, half_life)} |", flush=True)
            if through_kafka:
                with tempfile.TemporaryDirectory() as folder:
                    _through_kafka(frame, Path(folder))
                print(f"{name}, {order}: {len(frame):,} events, all answers right", file=sys.stderr)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
