"""A windowed answer is that of just the events in its span, for every method."""

import pickle
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from streamsketch import IncompatibleError, InputError, ProductSketch
from streamsketch.library import pair_of
from tests.support.cuts import asking
from tests.support.timed import (
    DAY,
    EVERY_METHOD,
    START,
    ages,
    assert_answers_for,
    events,
    exact_product,
    fill,
)

every_method = pytest.mark.parametrize("settings", EVERY_METHOD, ids=str)


def week(**settings):
    return ProductSketch(window="7d", pane="1d", **settings)


def day(number):
    return datetime.fromtimestamp(START + number * DAY, UTC)


@every_method
@pytest.mark.parametrize("order", ["time", "shuffled", "one side first", "backwards"])
def test_any_order_gives_the_last_panes(settings, order):
    frame = events()
    sent = {
        "time": frame,
        "shuffled": frame.sample(frac=1, random_state=1),
        "one side first": frame.sort_values(["side", "time"]),
        "backwards": frame[::-1],
    }[order]
    found, live = fill(week(**settings), sent, 170).product(), frame[ages(frame) < 7]
    assert_answers_for(found, live, settings)
    assert sorted(found.a_columns) == sorted({*live[live.side == "a"].column})
    assert (found.span.since, found.span.until) == (day(13), day(20))


@every_method
def test_spans_and_half_life(settings):
    frame = events()
    sketch, age, is_a = fill(week(**settings), frame), ages(frame), frame.side == "a"
    halved = frame.assign(value=frame.value * 0.5 ** (age / 2))
    for asked, expected in [
        ({"last": "3d"}, frame[age < 3]),
        ({"last": timedelta(hours=49)}, frame[age < 3]),
        ({"since": day(15), "until": day(17) + timedelta(1 / 24)}, frame[age.between(2, 4)]),
        ({"last": "2d", "until": date(2022, 1, 26)}, frame[age.between(2, 3)]),
        ({"a_last": "5d", "b_last": "1d"}, frame[np.where(is_a, age < 5, age < 1)]),
        ({"b_last": "2d"}, frame[np.where(is_a, age < 7, age < 2)]),
        ({"half_life": "2d"}, halved[age < 7]),
        ({}, frame[age < 7]),
    ]:
        assert_answers_for(sketch.product(**asked), expected, settings)


@every_method
def test_answers_between_updates_follow_late_events_and_leave_old_cuts_alone(settings):
    frame, sketch, cuts = events(days=12), week(**settings), []
    random = np.random.default_rng(2)
    frame = frame.iloc[np.argsort(frame.time + (random.random(len(frame)) < 0.004) * 3 * DAY)]
    for end in range(150, len(frame) + 1, 150):
        seen = frame[:end]
        cuts.append((asking(pair_of(fill(sketch, seen[-150:])).cut()), seen[ages(seen) < 7]))
        assert_answers_for(cuts[-1][0].product(), cuts[-1][1], settings)
    for cut, live in cuts[::4]:
        assert_answers_for(cut.product(last="6d"), live[ages(live) < 6], settings)


@every_method
def test_merging_saving_and_pickling_go_pane_by_pane(settings, tmp_path):
    frame = events()
    early = (ages(frame) > 3) & (frame.key % 2 == 0)
    first, second = (fill(week(**settings), frame[part]) for part in (early, ~early))
    second.save(tmp_path / "s.npz")
    loaded, copied = ProductSketch.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(first))
    for merged in (loaded.merge(first), copied.merge(second)):
        assert_answers_for(merged.product(), frame[ages(frame) < 7], settings)
    assert_answers_for(second.product(), frame[~early & (ages(frame) < 7)], settings)


def test_a_merge_with_a_shorter_window_claims_only_what_both_hold():
    frame, settings = events(), {"memory": "1MB"}
    short = fill(ProductSketch(window="3d", pane="1d", **settings), frame[::2])
    found = fill(week(**settings), frame[1::2]).merge(short).product()
    assert found.span.since == day(17)
    assert_answers_for(found, frame[ages(frame) < 3], settings)


@pytest.mark.parametrize(
    ("other", "cause"), [({"window": "7d", "pane": "12h"}, "panes of 12h"), ({}, "no window")]
)
def test_other_panes_do_not_merge(other, cause):
    with pytest.raises(IncompatibleError, match=f"panes of 1d, but the other has {cause}"):
        week().merge(ProductSketch(**other))


def test_every_query_takes_a_span_and_names_it():
    frame = events()
    sketch = fill(week(memory="4MB"), frame)
    plain = fill(ProductSketch(memory="4MB"), frame[ages(frame) < 3], timed=False)
    lasting = ["c0", "c1", "c2"]
    for ask in (
        lambda s, **span: s.gram("b", lasting, measure="correlation", **span).values,
        lambda s, **span: [e.score for e in s.top(5, "lift", cells="present", **span)],
        lambda s, **span: s.regress("c0", columns=lasting, intercept=True, **span).coefficients,
        lambda s, **span: s.svd(2, **span).s,
    ):
        np.testing.assert_allclose(ask(sketch, last="3d"), ask(plain), rtol=1e-9)
    for found in (sketch.top(last="3d"), sketch.svd(1, last="3d"), sketch.regress("c0", last="3d")):
        assert str(found.span) == "from 2022-01-25T00:00:00Z until 2022-01-28T00:00:00Z"
    assert plain.top().span is None


@every_method
def test_history_has_each_pane_alone(settings):
    frame = events()
    frame = frame[ages(frame) != 2]
    sketch = fill(week(**settings), frame)
    found = sketch.history("c1", "c18", last="5d")
    assert found.starts == [*map(day, range(15, 20))]
    for start, value, stderr in found.to_pandas().itertuples():
        alone = sketch.product("c1", "c18", since=start, until=start + timedelta(1))
        if settings.get("repeats", 1) == 1:  # or another repeat may be the most central
            assert (value, stderr) == pytest.approx((alone.values.item(), alone.stderr.item()))
    assert np.flatnonzero(found.values).tolist() == [1]
    if found.exact:
        assert found.values[1] == exact_product(frame[ages(frame) == 3]).loc["c1", "c18"]


def test_a_span_past_the_window_is_cut_and_says_so():
    sketch = fill(week(memory="1MB"), events())
    found = sketch.product(last="30d")
    assert found.span.since == day(13)
    assert "cut to the window, which is 2022-01-21T00:00:00Z to" in found.notices[0]
    for asked in ({"until": day(2)}, {"since": day(40)}):
        found = sketch.product(**asked)
        assert (found.values.any(), found.span.since) == (False, found.span.until)
        assert "outside the window" in found.notices[0]
    assert week().product(last="1d").span is None


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"last": 7}, "a whole number with s, m, h, d or w"),
        ({"last": "1d", "since": "2022-01-01"}, "since or last, not both"),
        ({"since": "2022-01-05", "until": "2022-01-05"}, "since must be before until"),
        ({"since": "03/04/2022"}, "since: .* day or the month first"),
        ({"until": "20220105"}, "until: .* not a time"),
        ({"half_life": "0d"}, "half_life is a whole number"),
    ],
)
def test_a_bad_span_is_refused(asked, cause):
    with pytest.raises(InputError, match=cause):
        week().product(**asked)


def test_time_arguments_need_a_window():
    for ask in (lambda s: s.top(last="1d"), lambda s: s.history("x", "y")):
        with pytest.raises(InputError, match="needs a time window"):
            ask(ProductSketch())
    with pytest.raises(InputError, match="time needs a sketch with a window"):
        ProductSketch().a.add([1], ["x"], [1], time=START)


def test_rounding_leaves_with_its_pane():
    sketch = ProductSketch(size=16, window="2d", pane="1d")
    sketch.a.add([1, 1, 1], ["x"] * 3, [0.01, 1e15, -1e15], time=START)
    sketch.b.add([1], ["y"], [1], time=START + DAY)
    assert sketch.product().stderr.item() > 0.01
    assert sketch.product(last="1d").stderr.item() == 0


def test_rows_of_any_kind_take_times():
    from scipy.sparse import csr_array

    matrix, times = np.array([[1.0, 0], [2, 3], [4, 0]]), [day(0), day(8), day(9)]
    for given in (matrix, csr_array(matrix), pd.DataFrame(matrix)):
        sketch = week(memory="1MB")
        sketch.a.add_rows([1, 2, 3], given, time=times)
        assert sketch.gram().values.tolist() == [[20, 6], [6, 9]]


def test_numpys_times_are_read_and_an_end_past_the_window_is_told():
    sketch = ProductSketch(memory="1MB", window="7d")
    days = np.array(["2024-05-01", "2024-05-03"], "datetime64[D]")
    sketch.a.add([1, 2], ["x", "x"], [1, 2], time=list(days))
    found = sketch.gram(since=days[1].astype("datetime64[ns]"))
    assert (found.values.item(), found.notices) == (4, ())
    assert "cut to the window" in sketch.gram(until=days[1] + 2).notices[0]
