"""Times that are late or wrong, and memory that stays fixed."""

import io
import json
import time
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from streamsketch import InputError, ProductSketch, SnapshotError
from streamsketch.library import pair_of
from streamsketch.storage import snapshot
from tests.support.reading import archive_of
from tests.support.timed import DAY, EVERY_METHOD, START, ages, events, exact_product, fill

MIDNIGHT = datetime(2022, 1, 8, tzinfo=UTC)


@pytest.mark.parametrize(
    "given",
    [
        START,
        START + 3599.9,
        [START],
        np.array([START], np.uint32),
        MIDNIGHT,
        MIDNIGHT.replace(tzinfo=None),
        MIDNIGHT.astimezone(timezone(timedelta(hours=-5))),
        date(2022, 1, 8),
        "2022-01-08T01:30:00+01:00",
        ["8 Jan 2022 00:59"],
        np.array(["2022-01-08T00:59:59.999999999"], "datetime64[ns]"),
        np.datetime64("2022-01-08"),
        pd.Timestamp(MIDNIGHT),
        pd.Series([pd.Timestamp(MIDNIGHT).tz_convert("Asia/Tokyo")]),
    ],
    ids=repr,
)
def test_spellings_of_a_time(given):
    sketch = ProductSketch(size=4, window="1h", pane="1h")
    sketch.a.add([1], ["x"], [1], time=given)
    assert sketch.gram().span.since == MIDNIGHT


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (None, "each update needs its time"),
        ([START, None], "None is not a date or a time"),
        ([START, float("nan")], "not a date or a time"),
        (np.array([START, np.nan]), "not a date or a time"),
        (pd.Series([MIDNIGHT, pd.NaT]), "NaT"),
        ([MIDNIGHT, pd.NaT], "NaT"),
        ([START, True], "True is not a date"),
        ([START], "one time or 2 of them"),
        ([START, START * 1000], "out of range"),
        ([START, "03/04/2022"], "day or the month first"),
        ([START, "2022-02-30"], "not a date or a time"),
        ([START, "2999-01-01"], "too far ahead of this machine's clock"),
    ],
    ids=str,
)
def test_a_bad_time_changes_nothing(given, cause):
    sketch = ProductSketch(memory="1MB", window="7d")
    sketch.a.add([1], ["x"], [3], time=START - 30 * DAY)
    with pytest.raises(InputError, match=cause):
        sketch.a.add([1, 2], ["x", "y"], [1, 1], time=given)
    assert sketch.gram().values.tolist() == [[9]]


def test_the_allowance_is_ten_minutes_or_a_quarter_of_the_window():
    for window, allowed in (("7d", 600), ("4m", 60)):
        sketch = ProductSketch(size=4, window=window)
        sketch.a.add([1], ["x"], [1], time=time.time() + allowed - 5)
        with pytest.raises(InputError, match="ahead"):
            sketch.a.add([1], ["x"], [1], time=time.time() + allowed + 30)


def test_only_what_came_after_its_pane_had_gone_is_expired():
    sketch = ProductSketch(size=4, window="2d", pane="1d")
    days = np.array([0, 1, 5, 4, 3, 6, 4, 0])
    sketch.a.add(days, ["x"] * 8, np.ones(8), time=START + DAY * days)
    assert pair_of(sketch).window.expired == 3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"pane": "1d"}, "pane needs window"),
        ({"window": 7}, "a whole number with s, m, h, d or w"),
        ({"window": "10d", "pane": "3d"}, "whole number of panes"),
        ({"window": "1d", "pane": "2d"}, "whole number of panes"),
        ({"window": "30d", "pane": "1h"}, "720 panes, and the limit is 512"),
        ({"window": "90d"}, "90 panes of countsketch.* can take 12,079,595,520 bytes"),
        ({"window": "90d", "memory": "100kB"}, "90 panes need a memory of at least 360kB"),
        ({"window": "99999w", "pane": "99999w"}, "at most 36500d"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        ProductSketch(**settings)


@pytest.mark.parametrize(("window", "pane"), [("28d", "1d"), ("1d", "1h"), ("90m", "1m")])
def test_the_usual_pane(window, pane):
    assert f"window {window}, pane {pane}" in repr(ProductSketch(size=4, window=window))


@pytest.mark.parametrize("settings", EVERY_METHOD, ids=str)
@pytest.mark.parametrize("batch", [100, 10_000])
def test_the_column_limit_is_about_live_columns(settings, batch):
    sketch = fill(ProductSketch(window="4d", max_columns=7, **settings), events(days=60), batch)
    assert sorted(sketch.a.columns) == ["c0", "c1", "c2", "c3", "c38", "c39"]
    before = sketch.product().values
    with pytest.raises(InputError, match="column 'z' would pass the limit of 7"):
        sketch.a.add([1, 1], ["y", "z"], [1, 1], time=START + 60 * DAY)
    np.testing.assert_array_equal(sketch.product().values, before)


def test_a_burst_is_sampled_alone_and_exactness_returns_when_it_has_left():
    sketch, frame = ProductSketch(memory="200kB", window="4d"), events(days=10)
    exact = []
    for number, (_, own) in enumerate(frame.groupby(frame.time // DAY)):
        fill(sketch, own)
        for start in range(0, 100_000 * (number == 3), 5000):
            keys = np.arange(start, start + 5000)
            sketch.a.add(keys, ["c0"] * 5000, np.ones(5000), time=START + 3 * DAY)
            assert sketch.nbytes <= sketch.memory
        exact.append((sketch.exact, sketch.product(last="1d").exact))
    assert exact == [(True, True)] * 3 + [(False, False)] + [(False, True)] * 3 + [(True, True)] * 3
    found = sketch.product()
    expected = exact_product(frame[ages(frame) < 4]).loc[found.a_columns, found.b_columns]
    np.testing.assert_array_equal(found.values, expected)


def test_the_memory_holds_for_any_order_and_after_a_restart_with_less(tmp_path):
    frame = events(120_000, days=10, keys=50_000).sample(frac=1, random_state=0)
    sketch = ProductSketch(memory="100kB", window="8d")
    for start in range(0, len(frame), 2000):
        assert fill(sketch, frame[start : start + 2000], 2000).nbytes <= 100_000
    assert sketch.nbytes > 80_000
    sketch.save(tmp_path / "s.npz")
    loaded = ProductSketch.load(tmp_path / "s.npz")
    np.testing.assert_allclose(loaded.product().values, sketch.product().values, rtol=1e-12)
    smaller = pair_of(loaded).resized(pair_of(ProductSketch(memory="40kB", window="8d")))
    assert 30_000 < smaller.nbytes <= 40_000


@pytest.mark.parametrize(
    "span", [{}, {"half_life": "2d"}, {"a_last": "5d", "b_last": "2d"}], ids=str
)
def test_no_bias_and_honest_errors_with_panes_of_different_rates(span):
    frame = events(24_000, days=6, keys=4000)
    frame = frame[(ages(frame) % 2 == 1) | (frame.index % 8 == 0)]
    frame, age = frame.assign(value=frame.value.abs()), ages(frame)
    weights = 0.5 ** (age / 2) if "half_life" in span else 1.0
    weights *= age < np.where(frame.side == "a", 5, 2) if "a_last" in span else 1
    lasting = [f"c{n}" for n in range(4)]
    truth = (
        exact_product(frame.assign(value=frame.value * weights)).loc[lasting, lasting].to_numpy()
    )
    errors, bars = [], []
    for seed in range(40):
        sketch = fill(ProductSketch(seed=seed, memory="60kB", window="6d"), frame, 4000)
        found = sketch.product(lasting, lasting, **span)
        errors.append(found.values - truth)
        bars.append(found.stderr)
    assert 0 < len(pair_of(sketch).rates) < 6
    errors, bars = np.array(errors), np.array(bars)
    totals = errors.sum(axis=(1, 2))
    # Four standard errors: a false alarm once in several thousand.
    assert abs(totals.mean()) < 4 * totals.std() / np.sqrt(len(totals))
    assert np.mean(np.abs(errors) <= 1.96 * bars) > 0.92
    assert np.sqrt(np.mean(bars**2)) < 2 * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda m, h: h["window"].update(count=2), "does not fit its panes"),
        (lambda m, h: h["window"].update(pane=0), "a whole number with"),
        (lambda m, h: h["window"].update(first=19_015), "not part of a live pane"),
        (lambda m, h: h["window"].update(first=2**60, latest=2**60), "damaged"),
        (lambda m, h: h.update(window=None), "'a' is not float64"),
        (lambda m, h: h["columns"]["a"].append("stray"), "column that is in no pane"),
        (lambda m, h: m["pane.19019.a_positions"].fill(0), "not among those of A"),
        (lambda m, h: m.pop("pane.19019.b"), "'b' is not float64"),
    ],
)
def test_a_damaged_snapshot_is_refused(damage, cause, tmp_path):
    fill(ProductSketch(size=4, window="7d"), events()).save(tmp_path / "s.npz")
    members = dict(np.load(tmp_path / "s.npz"))
    header = json.loads(members["header"].tobytes())
    assert header["version"] == 2
    damage(members, header)
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with pytest.raises(SnapshotError, match=cause):
        snapshot.read(io.BytesIO(archive_of(members)), "it")
