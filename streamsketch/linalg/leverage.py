"""Leverage scores: the squared norms of the rows of an orthonormal basis of A's range.

That basis is AN, for the whitener N of A. Two savings give the approximation. N is taken from a
sketch of A, and the rows of AN are measured along a few random directions, as (A)(NG).
"""

import math

import numpy as np
from scipy.special import fdtr, fdtrc

from streamsketch.linalg.inputs import Seed, as_matrix, generator, quietly, require_finite
from streamsketch.linalg.matrices import row_blocks
from streamsketch.linalg.oblivious import project_steadily
from streamsketch.linalg.row_space import RowSpace, triangle
from streamsketch.sketch.arrays import Floats, Matrix
from streamsketch.sketch.spec import one_of

_ROWS_PER_COLUMN = 16
_FEWEST_ROWS = 2048
# The chance, were the sketch Gaussian, that any one of all the scores is off by a factor of 2.
_FAILURE_CHANCE = 1e-4


@quietly
def leverage_scores(a: Matrix, *, method: str = "exact", rng: Seed = None) -> Floats:
    """Each row's leverage, from 0 to 1. The exact scores add up to the rank.

    Args:
        a: Dense or SciPy sparse.
        method: "exact", or "approximate", which is faster on a tall matrix. With high probability,
            all its scores are within a factor of 2 of the exact ones.
        rng: A seed or a generator, as `numpy.random.default_rng` takes.

    Returns:
        One score for each row.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.

    Example:
        >>> leverage_scores(np.ones((4, 1))).round(6).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    one_of("method", method, ("exact", "approximate"))
    a, rng = as_matrix("a", a), generator(rng)
    rows, width = a.shape
    size = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width)
    if method == "exact" or rows <= 2 * size:
        require_finite("a", a)
        return _squared_norms(a, RowSpace.of(triangle(a), rows).whitener())
    space = RowSpace.of(triangle(project_steadily(a, size, rng)), rows)
    freedom = size - space.rank + 1
    whitener = space.whitener() * math.sqrt(freedom / size)
    if (count := _directions(rows, freedom, space.rank)) < space.rank:
        whitener = whitener @ rng.normal(0, 1 / math.sqrt(count), (space.rank, count))
    return _squared_norms(a, whitener)


def _directions(rows: int, freedom: int, rank: int) -> int:
    """The least k that will do. With k directions, a score over its true value is F(k, freedom)."""
    counts = np.arange(1, rank + 1)
    failures = rows * (fdtr(counts, freedom, 0.5) + fdtrc(counts, freedom, 2))
    return int(counts[failures <= _FAILURE_CHANCE].min(initial=rank))


def _squared_norms(a: Matrix, whitener: Floats) -> Floats:
    scores = np.empty(a.shape[0])
    for part in row_blocks(len(scores), whitener.shape[1]):
        basis = a[part] @ whitener
        scores[part] = np.vecdot(basis, basis)
    return np.minimum(scores, 1)
