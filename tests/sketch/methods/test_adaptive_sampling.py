"""The adaptive method past its memory."""

from dataclasses import replace

import numpy as np
import pytest

from streamsketch import ProductSketch
from streamsketch.library import as_sketch, pair_of
from tests.support.adaptive import Updates, assert_whole_under_the_rate, baskets, feed, sums_of
from tests.support.cuts import asking
from tests.support.tools import long

KEYS, WIDTH = 3000, 12


def two_sides(seed=0, keys=KEYS, width=WIDTH, tail=1.0):
    """The same keys are heavy on both sides."""
    both = baskets(np.random.default_rng(seed), keys, width, mean=8, tail=tail)
    return both.part(slice(0, None, 2)), both.part(slice(1, None, 2))


def with_retractions(updates, random):
    """Shuffled, with a third of the updates taken back."""
    back = updates.part(random.random(len(updates.keys)) < 1 / 3)
    joined = Updates(*map(np.append, updates, back._replace(values=-back.values)))
    return joined.part(random.permutation(len(joined.keys)))


def exact_product(a, b, width=WIDTH):
    height = max(a.keys.max(), b.keys.max()) + 1
    return (a.matrix(height, width).T @ b.matrix(height, width)).toarray()


def in_one(a, b, seed):
    return feed(ProductSketch(memory="16kB", seed=seed), a, b, 8)


def merged_from_three(a, b, seed):
    """One is exact, and the others have different rates."""
    first, second, third = (
        feed(ProductSketch(memory=memory, seed=seed), a.part(part), b.part(part), 3)
        for number, memory in enumerate(["20kB", "1MB", "12kB"])
        for part in [slice(number, None, 3)]
    )
    assert (first.exact, second.exact, third.exact) == (False, True, False)
    return first.merge(second).merge(third)


def resized(sketch, memory):
    contents = pair_of(sketch).contents()
    limits = replace(contents.limits, memory=memory)
    return as_sketch(pair_of(sketch).from_contents(replace(contents, limits=limits)))


def lowered_and_raised(a, b, seed):
    sketch = ProductSketch(memory="1MB", seed=seed)
    for number, memory in enumerate([12_000, 30_000, 20_000]):
        part = slice(number, None, 3)
        sketch = resized(feed(sketch, a.part(part), b.part(part), 3), memory)
        assert sketch.nbytes <= memory
    return sketch


WAYS = [in_one, merged_from_three, lowered_and_raised]


@pytest.mark.parametrize("build", [in_one, *map(long, WAYS[1:])])
def test_no_bias_with_retractions(build):
    random, seeds = np.random.default_rng(1), 200
    a, b = (with_retractions(side, random) for side in two_sides(tail=0.5))
    found = [build(a, b, seed).product(range(WIDTH), range(WIDTH)) for seed in range(seeds)]
    errors = np.array([each.values for each in found]) - exact_product(a, b)
    assert not any(each.exact for each in found)
    # 144 entries and their sum, each within 4.5 standard errors: a false alarm in 1,000 runs.
    for each in errors, errors.sum(axis=(1, 2)):
        assert np.all(np.abs(each.mean(axis=0)) < 4.5 * each.std(axis=0) / seeds**0.5)
    # So a bias of 4% would have shown.
    assert 4.5 * errors.sum(axis=(1, 2)).std() / seeds**0.5 < 0.04 * exact_product(a, b).sum()


@pytest.mark.parametrize("build", WAYS)
@pytest.mark.parametrize("seed", range(3))
def test_every_key_under_the_rate_is_held_whole(build, seed):
    a, b = (with_retractions(side, np.random.default_rng(seed)) for side in two_sides(seed))
    assert assert_whole_under_the_rate(build(a, b, seed), sums_of([("a", a), ("b", b)])) > 100


def test_the_same_holds_over_several_shards():
    random, sketch = np.random.default_rng(0), ProductSketch(memory="4.5MB")
    a = baskets(random, 120_000, 50, mean=4, tail=1)
    a = with_retractions(a._replace(values=a.values * (2**30 + 0.5)), random)
    feed(sketch, a, a.part(slice(100_000)))
    assert not sketch.exact
    sums = sums_of([("a", a), ("b", a.part(slice(100_000)))])
    assert assert_whole_under_the_rate(sketch, sums) > 100_000


@pytest.mark.parametrize("memory", [4000, 50_000])
@pytest.mark.parametrize("tail", [0, 3])
def test_nbytes_never_passes_the_memory_and_stays_near_it(memory, tail):
    random, sketch = np.random.default_rng(0), ProductSketch(memory=memory)
    updates, start, sizes = baskets(random, 40_000, 300, tail=tail), 0, []
    while start < len(updates.keys):
        part = slice(start, start := start + int(np.exp(random.uniform(0, 9))))
        random.choice([sketch.a, sketch.b]).add(*updates.part(part))
        sizes.append(sketch.nbytes)
    assert max(sizes) <= memory
    assert np.median(sizes[len(sizes) // 2 :]) > (0.8 if memory > 4000 else 0.6) * memory


@pytest.mark.parametrize(("tail", "memory"), [(0, 20_000), (0, 100_000), (2, 40_000), (2, 150_000)])
def test_error_bars_cover_rare_and_large_entries_and_are_not_too_wide(tail, memory):
    a, b = two_sides(keys=12_000, width=300, tail=tail)
    exact = exact_product(a, b, 300).ravel()
    largest, errors, stderr = np.argsort(-exact)[:200], [], []
    for seed in range(12):
        found = feed(ProductSketch(memory=memory, seed=seed), a, b).product(range(300), range(300))
        errors.append(np.abs(found.values.ravel() - exact))
        stderr.append(found.stderr.ravel())
        assert np.linalg.norm(errors[-1]) < found.error_bound
    errors, stderr = np.array(errors), np.array(stderr)
    covered = errors <= 1.96 * stderr
    assert covered.mean() >= 0.92
    assert covered[:, largest].mean() >= 0.85
    assert np.linalg.norm(stderr[:, largest]) <= 2 * np.linalg.norm(errors[:, largest])


def test_bots_are_held_so_they_add_little_error():
    a, b = two_sides(keys=20_000, tail=0)
    random = np.random.default_rng(0)
    bots = Updates(
        20_000 + np.arange(10).repeat(2000), random.integers(12, size=20_000), np.ones(20_000)
    )
    a, b = (Updates(*map(np.append, side, bots)) for side in (a, b))
    a, b = (side.part(random.permutation(len(side.keys))) for side in (a, b))
    exact = exact_product(a, b)
    for seed in range(5):
        sketch = feed(ProductSketch(memory="50kB", seed=seed), a, b, 100)
        found = sketch.product(range(WIDTH), range(WIDTH)).values
        assert np.linalg.norm(found - exact) < 0.05 * np.linalg.norm(exact)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("first", [True, False])
def test_one_key_larger_than_the_memory_does_not_empty_the_sample(seed, first):
    a, b = two_sides(tail=0)
    sketch, giant = ProductSketch(memory="30kB", seed=seed), np.full(50_000, KEYS)
    feed(sketch, a.part(slice(0 if first else None)), b.part(slice(0 if first else None)))
    for part in np.array_split(np.arange(50_000), 25):
        sketch.a.add(giant[part], part, np.ones(len(part)))
    sketch.b.add([KEYS], [0], [1000])
    feed(sketch, a.part(slice(None if first else 0)), b.part(slice(None if first else 0)))
    exact, found = exact_product(a, b), sketch.product(range(WIDTH), range(WIDTH))
    assert np.linalg.norm((found.values - exact)[:, 1:]) < 0.2 * np.linalg.norm(exact[:, 1:])
    assert pair_of(sketch).fullness.omitted_keys == 1
    assert np.all(np.abs(found.values[:, 0] - exact[:, 0] - 1000) < 3 * found.stderr[:, 0])


def test_regression_and_svd_have_errors_that_hold():
    a, b = two_sides(tail=0.5)
    left, right = (side.matrix(KEYS, WIDTH).toarray() for side in (a, b))
    exact = np.array(
        [*np.linalg.lstsq(left[:, :4], right[:, 0])[0], np.linalg.norm(left.T @ right, 2)]
    )
    scores = []
    for seed in range(60):
        sketch = feed(ProductSketch(memory="30kB", seed=seed), a, b, 8)
        fit, svd = sketch.regress(0, columns=range(4)), sketch.svd(1)
        assert fit.exact is svd.exact is False
        scores.append(
            (np.append(fit.coefficients, svd.s) - exact) / np.append(fit.stderr, svd.stderr)
        )
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    assert np.all((spread > 0.7) & (spread < 1.4))


def test_top_gives_the_entries_and_errors_of_the_product():
    a, b = two_sides(keys=20_000, width=1500)
    sketch = feed(ProductSketch(memory="200kB"), a, b)
    whole, found = sketch.product(), sketch.top(500)
    values, stderr = whole.to_pandas(), whole.to_pandas("stderr")
    np.testing.assert_allclose(
        [abs(each.value) for each in found], np.sort(np.abs(whole.values).ravel())[:-501:-1]
    )
    np.testing.assert_allclose(
        [(each.value, each.stderr) for each in found],
        [(values.at[each.a, each.b], stderr.at[each.a, each.b]) for each in found],
    )


@pytest.mark.parametrize("memory", ["20kB", "9MB"])
def test_a_cut_shares_its_cells_and_ignores_later_updates(memory):
    sketch = feed(ProductSketch(memory=memory), *two_sides(keys=20_000))
    before, frozen = sketch.copy().product(), pair_of(sketch).cut()
    mine, theirs = (cut.arrays()["run.0.values"] for cut in (frozen, pair_of(sketch).cut()))
    assert mine is theirs
    feed(sketch, *two_sides(1, keys=20_000, width=40))
    after = asking(frozen).product()
    assert after.a_columns == before.a_columns
    np.testing.assert_allclose([after.values, after.stderr], [before.values, before.stderr])


def test_a_sketch_merged_with_itself_doubles():
    sketch = feed(ProductSketch(memory="20kB"), *two_sides())
    before, roomy = sketch.product(), resized(sketch, 100_000)
    np.testing.assert_allclose(roomy.merge(roomy).product().values, 4 * before.values)
