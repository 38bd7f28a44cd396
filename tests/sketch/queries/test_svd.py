import numpy as np
import pytest

from tests.support.reference import sketch_of
from tests.support.tools import long

random = np.random.default_rng(6)
HIDDEN = random.normal(size=(1500, 2)) * [2, 1]


def observed(width):
    return HIDDEN @ random.normal(size=(2, width)) + random.normal(size=(1500, width))


@pytest.mark.parametrize("scale", [1, 1e-9])
@pytest.mark.parametrize("widths", [(6, 4), (90, 60), (60, 90), (2, 70)])
@pytest.mark.parametrize("settings", [{"size": 40}, {"size": 2}, {"method": "sample"}], ids=str)
def test_triplets_are_those_of_the_estimated_product(widths, settings, scale):
    sketch = sketch_of(*(scale * observed(width) for width in widths), **settings)
    big_u, big_s, big_vt = np.linalg.svd(sketch.product().values)
    (u, s, vt), rank = sketch.svd(3), min(3, *widths)
    np.testing.assert_allclose(s, big_s[:rank], atol=1e-9 * big_s[0])
    best = big_u[:, :rank] * big_s[:rank] @ big_vt[:rank]
    np.testing.assert_allclose(u * s @ vt, best, atol=1e-9 * big_s[0])
    np.testing.assert_allclose(u.T @ u, np.eye(rank), atol=1e-9)


@pytest.mark.parametrize(
    "settings", [{"size": 400}, long({"method": "sample", "budget": 5000})], ids=str
)
def test_error_bars_cover_the_leading_singular_value(settings):
    a, b = observed(8), observed(6)
    truth = np.linalg.svdvals(a.T @ b)
    found = [sketch_of(a, b, seed=seed, **settings).svd(6) for seed in range(300)]
    # 300 trials at 95% leave this range with chance 2e-4.
    assert 0.89 <= np.mean([abs(f.s[0] - truth[0]) <= 1.96 * f.stderr[0] for f in found]) <= 0.995
    assert np.mean([np.abs(f.s - truth).max() <= f.error_bound for f in found]) >= 0.95
