"""An exact sketch is right to rounding, or says how far off it may be."""

import numpy as np
import pytest

from streamsketch import ProductSketch

holding_rows = pytest.mark.parametrize("kind", [{"memory": "8MB"}, {"method": "sample"}], ids=str)


def sketch_of(kind, a, b, **settings):
    sketch = ProductSketch(**kind, **settings)
    for side, columns in ((sketch.a, a), (sketch.b, b)):
        side.add_rows(np.arange(len(columns[0])), np.column_stack(columns))
    return sketch


@holding_rows
@pytest.mark.parametrize("mean", [0, 1e3, 1e5, 1e6, 1e7, 1e9])
def test_a_correlation_far_from_zero_is_within_its_error(kind, mean):
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    sketch, true = sketch_of(kind, [mean + x], [x + noise]), np.corrcoef(x, x + noise)[0, 1]
    found, (entry,) = sketch.product(measure="correlation"), sketch.top(1, "correlation")
    assert abs(found.values.item() - true) <= found.stderr.item() + 1e-9
    assert entry.score_stderr == pytest.approx(found.stderr.item())
    assert found.stderr.item() <= 1e-12 * mean**2


@holding_rows
def test_a_regressor_may_be_a_time(kind):
    seconds, rare = np.arange(3600.0), (np.arange(3600) % 7 == 0) * 1.0
    columns = [1.7e9 + seconds, rare, np.full(3600, 0.1)]
    fit = sketch_of(kind, columns, [2 * seconds + 3 * rare + 1]).regress(0, intercept=True)
    np.testing.assert_allclose(fit.coefficients, [2, 3, 0], atol=1e-9)
    assert fit.intercept == pytest.approx(1 - 3.4e9, rel=1e-12)
    assert "rank 3 and not 4" in fit.notices[0]


def test_the_intercepts_error_allows_for_a_column_far_from_zero():
    x, noise = np.random.default_rng(0).normal(size=(2, 4000))
    a, b, kind = [1000 + x], [x + noise], {"method": "sample", "budget": 800}
    fits = [sketch_of(kind, a, b, seed=seed).regress(0, intercept=True) for seed in range(40)]
    true = np.polyfit(*a, *b, 1)[1]
    ratios = [(fit.intercept - true) / fit.intercept_stderr for fit in fits]
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4


@holding_rows
def test_a_column_too_small_to_fit_is_told(kind):
    x, z = np.random.default_rng(0).normal(size=(2, 100))
    assert not sketch_of(kind, [x, z], [x + z]).regress(0).notices
    assert "too small" in sketch_of(kind, [1e-15 * x, z], [x + z]).regress(0).notices[0]


@holding_rows
def test_labels_of_0_and_1_are_not_passed_off_as_a_perfect_fit(kind):
    x, labels, options = np.arange(1.0, 5), np.array([0, 0, 1, 1]), {"intercept": True}
    fit = sketch_of(kind, [x], [labels]).regress(0, labelled=True, **options)
    assert "A label of 0 counts as missing" in fit.notices[0]
    fit = sketch_of(kind, [x], [labels + 1]).regress(0, labelled=True, **options)
    assert (fit.coefficients.item(), fit.notices) == (pytest.approx(0.4), ())


@holding_rows
@pytest.mark.parametrize("window", [None, "7d"])
@pytest.mark.parametrize("amounts", [[100, 0.1, -100, -0.1], [0.1, 0.2, -0.3]])
def test_amounts_that_were_refunded_one_by_one_are_not_present(kind, window, amounts):
    sketch = ProductSketch(**kind, window=window)

    def on(day):
        return {"time": f"2024-05-0{day}"} if window else {}

    sketch.a.add(["kept"], ["x"], [1e-6], **on(1))
    sketch.b.add(["kept", "refunded"], ["y", "y"], [1, 1], **on(1))
    for day, amount in enumerate(amounts, 1):
        sketch.a.add(["refunded"], ["x"], [amount], **on(day))
    assert sketch.product(cells="present").values.item() == 1
    assert sketch.top(1, "jaccard")[0].score == 0.5
    assert not sketch.top(min_keys=2)
