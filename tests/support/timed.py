"""Events with times, and what a window over them must answer, by pandas."""

import numpy as np
import pandas as pd

from streamsketch import ProductSketch

DAY = 86_400
START = 19_000 * DAY  # 2022-01-08
EVERY_METHOD = [
    {"memory": "4MB"},
    {"size": 64},
    {"size": 32, "repeats": 3},
    {"method": "sparse-jl", "size": 64},
    {"method": "rademacher", "size": 32},
    {"method": "gaussian", "size": 32},
    {"method": "sample", "budget": 100_000},
]


def events(count=3000, days=20, keys=60, seed=0):
    """In time order. Some columns last, and others come and go."""
    random = np.random.default_rng(seed)
    times = np.sort(START + random.integers(days * DAY, size=count))
    passing = (times - START) // (2 * DAY) + 10
    columns = np.where(random.random(count) < 0.7, random.integers(4, size=count), passing)
    return pd.DataFrame(
        {
            "side": random.choice(["a", "b"], count),
            "key": random.integers(keys, size=count),
            "column": [f"c{each}" for each in columns],
            "value": random.integers(-2, 6, size=count).astype(float),
            "time": times,
        }
    )


def fill(sketch, frame, batch=500, timed=True):
    for start in range(0, len(frame), batch):
        for side, own in frame.iloc[start : start + batch].groupby("side"):
            time = {"time": own.time} if timed else {}
            getattr(sketch, side).add(own.key, own.column, own.value, **time)
    return sketch


def ages(frame, pane=DAY):
    """In panes before the latest."""
    return frame.time.max() // pane - frame.time // pane


def exact_product(frame):
    cells = frame.groupby(["key", "side", "column"]).value.sum().unstack([1, 2], fill_value=0)
    return cells["a"].T @ cells["b"]


def assert_answers_for(found, frame, settings):
    """As pandas says if it is exact, and else as a plain sketch of just these events does."""
    if found.exact:
        expected = {"values": exact_product(frame)}
    else:
        plain = fill(ProductSketch(**settings), frame, len(frame), timed=False).product()
        expected = {what: plain.to_pandas(what) for what in ("values", "stderr")}
    for what, table in expected.items():
        assert table.abs().to_numpy().max() > 0
        assert {*table.index} <= {*found.a_columns}
        assert {*table.columns} <= {*found.b_columns}
        table = table.reindex(index=found.a_columns, columns=found.b_columns, fill_value=0)
        tolerance = 1e-9 * table.abs().to_numpy().max()
        np.testing.assert_allclose(getattr(found, what), table, rtol=0, atol=tolerance)
