import subprocess
import sys

import numpy as np
import pytest

from streamsketch import ProductSketch
from tests.support.reference import METHODS, sketch_of, stored

random = np.random.default_rng(3)
A, B = random.normal(size=(300, 7)) * np.arange(1, 8), random.normal(size=(300, 5))
KINDS = [{"method": m} for m in METHODS] + [{"repeats": 5}, {"method": "sample", "budget": 900}]


def test_product_and_errors_follow_from_the_stored_arrays():
    sketch = sketch_of(A, B, size=64)
    x, y, estimate = stored(sketch)["a"], stored(sketch)["b"], sketch.product()
    variances = (np.outer((x**2).sum(0), (y**2).sum(0)) + (x.T @ y) ** 2) / 64
    np.testing.assert_allclose(estimate.values, x.T @ y)
    np.testing.assert_allclose(estimate.stderr, np.sqrt(variances))
    assert estimate.error_bound == pytest.approx(np.sqrt(variances.sum() / 0.05))


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_chosen_columns_agree_with_the_whole(kind):
    sketch = sketch_of(A, B, size=64, **kind)
    whole, part = sketch.product(), sketch.product(a=["5", 2], b="3")
    assert (part.a_columns, part.b_columns) == (["5", "2"], ["3"])
    np.testing.assert_allclose(part.values, whole.values[[5, 2]][:, [3]])
    np.testing.assert_allclose(part.stderr, whole.stderr[[5, 2]][:, [3]])


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("by", ["value", "cosine"])
@pytest.mark.parametrize("k", [1, 7, 1000])
def test_top_in_blocks_equals_the_sorted_product(small_blocks, kind, by, k):
    sketch = sketch_of(A, B, size=64, **kind)
    whole, top = sketch.product(), sketch.top(k, by).to_pandas()
    order = np.argsort(-np.abs(whole.values if by == "value" else whole.cosine), axis=None)[:k]
    expected = whole.to_pandas("pairs").iloc[order]
    assert top[["a", "b"]].to_numpy().tolist() == expected[["a", "b"]].to_numpy().tolist()
    np.testing.assert_allclose(top[["value", "stderr"]], expected[["value", "stderr"]])


@pytest.mark.parametrize("by", ["value", "cosine"])
def test_top_ranks_by_magnitude_across_blocks(small_blocks, by):
    scores = A.T @ B
    if by == "cosine":
        scores /= np.outer(np.linalg.norm(A, axis=0), np.linalg.norm(B, axis=0))
    order = np.argsort(-np.abs(scores), axis=None)[:8]
    top = sketch_of(A, B, method="sample").top(8, by=by)
    assert [int(entry.a) * 5 + int(entry.b) for entry in top] == order.tolist()
    np.testing.assert_allclose(top.to_pandas()[by], scores.ravel()[order])


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_gram_is_the_product_of_a_side_with_itself(kind):
    sketch, twin = sketch_of(A, 0 * B, size=64, **kind), sketch_of(A, A, size=64, **kind)
    if "budget" in kind:
        twin = sketch_of(A, A, method="sample", budget=2 * kind["budget"])
    np.testing.assert_allclose(sketch.gram("a").values, twin.product().values)
    np.testing.assert_allclose(sketch.gram("a").stderr, twin.product().stderr)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_an_empty_or_zero_sketch_gives_the_trivial_answers(kind):
    empty = ProductSketch(**kind)
    assert (empty.product().values.shape, empty.top(), empty.svd().s.size) == ((0, 0), [], 0)
    zero = sketch_of(np.zeros((4, 40)), np.zeros((4, 40)), size=128, **kind)
    assert not zero.product().cosine.any()
    assert zero.svd(2).s.tolist() == [0, 0]
    assert not zero.regress("0").coefficients.any()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_saved_and_copied_sketches_go_on_independently(kind, tmp_path):
    sketch = sketch_of(A, B, size=64, **kind)
    before = sketch.product().values
    sketch.save(tmp_path / "s")
    for other in (ProductSketch.load(tmp_path / "s"), sketch.copy()):
        other.a.add_rows(np.arange(300), A)
        np.testing.assert_allclose(other.product().values, 2 * before)
    np.testing.assert_array_equal(sketch.product().values, before)


def test_importing_loads_no_client_or_framework_and_starts_no_thread():
    program = (
        "import sys, threading, streamsketch.cli\n"
        "light = not {'numpy', 'pyarrow'} & set(sys.modules)\n"
        "streamsketch.ProductSketch().product()\n"
        "print(light, {'kafka', 'fastapi', 'httpx'} & set(sys.modules), threading.active_count())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True set() 1\n"
