"""The best matrix of a given rank whose rows lie in the row space of a sketch of A.

From a Gaussian sketch of k + p rows, its squared error is expected within 1 + k/(p − 1) of the best
of rank k. The default, p = 7k + 16, makes that less than 1.07².
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsketch.linalg.inputs import Seed, as_matrix, checked, generator, quietly, require_finite
from streamsketch.linalg.matrices import dense, norm, row_blocks
from streamsketch.linalg.oblivious import project_steadily
from streamsketch.linalg.row_space import EPSILON
from streamsketch.sketch.arrays import Floats, Matrix
from streamsketch.sketch.spec import MAX_SIZE, whole_number


@dataclass(frozen=True, eq=False)
class LowRank:
    """A ≈ `u @ diag(s) @ vt`, and `u, s, vt = low_rank(a, k)` unpacks it.

    `residual_norm` is the Frobenius norm of the difference. For a sparse A it is found without
    forming that, and so goes no lower than about 1e-7‖A‖_F.
    """

    u: Floats
    s: Floats
    vt: Floats
    residual_norm: float

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.u, self.s, self.vt))


@quietly
def low_rank(a: Matrix, rank: int, *, size: int | None = None, rng: Seed = None) -> LowRank:
    """A truncated SVD, from a sketch of A's rows.

    Args:
        a: Dense or SciPy sparse.
        rank: The singular triplets to keep.
        size: The rows of the sketch. By default 8·rank + 16.
        rng: A seed or a generator, as `numpy.random.default_rng` takes.

    Returns:
        A `LowRank`, which unpacks as `u, s, vt`.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.

    Example:
        >>> low_rank(np.diag([3.0, 2.0, 1.0]), 2).s.tolist()
        [3.0, 2.0]
    """
    a, rng = as_matrix("a", a), generator(rng)
    rank = whole_number("rank", rank, 0, min(a.shape))
    size = 8 * rank + 16 if size is None else whole_number("size", size, max(1, rank), MAX_SIZE)
    if size >= min(a.shape):  # the sketch would be no smaller than A
        require_finite("a", a)
        u, s, vt = np.linalg.svd(dense(a), full_matrices=False)
        vt = vt[:rank].copy()
    else:
        basis = checked(np.linalg.qr(project_steadily(a, size, rng).T)[0])
        u, s, vt = np.linalg.svd(checked(a @ basis), full_matrices=False)
        vt = vt[:rank] @ basis.T
    u, s = u[:, :rank].copy(), checked(s[:rank])
    return LowRank(u, s, vt, _residual_norm(a, u, s, vt))


def _residual_norm(a: Matrix, u: Floats, s: Floats, vt: Floats) -> float:
    if isinstance(a, np.ndarray):
        return math.hypot(*(norm(a[part] - u[part] * s @ vt) for part in row_blocks(*a.shape)))
    # The approximation is a projection of A, so Pythagoras applies, down to where it cancels.
    whole = norm(a.data)
    return whole and whole * math.sqrt(max(1 - (norm(s) / whole) ** 2, 64 * EPSILON))
