"""The leading singular triplets of XᵀY, from products of X and Y with vectors."""

from typing import Annotated, Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.options import Option
from streamsketch.sketch.arrays import Floats
from streamsketch.sketch.hashing import streams
from streamsketch.sketch.methods.factors import Factors
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import SVD, error_bound


def svd(
    view: View, rank: Annotated[int, Option("How many triplets.", "N", lowest=1, highest=256)] = 5
) -> SVD:
    """The leading singular values of AᵀB, and each column's weight in their vectors.

    Args:
        rank: How many, from 1 to 256. A narrower product gives fewer.

    Returns:
        An `SVD`, which unpacks as `u, s, vt`. A wide product is never formed for it.

    Raises:
        InputError: The vectors would have too many entries.

    Example:
        >>> u, s, vt = sketch.svd(rank=1)
        >>> s.round(2).tolist()
        [67.05]
    """
    factors = view.pair.state.factors("a", "b")
    narrowest = min(factors.shape)
    rank = min(rank, narrowest)
    if rank * max(factors.shape) > view.max_entries:
        raise InputError(
            f"{rank} vectors of {max(factors.shape):,} columns are above the limit of "
            f"{view.max_entries:,} entries; lower the rank",
            "too_large",
        )
    if narrowest <= 2 * rank + 20:
        # The product is then no larger than the basis that an iteration would build.
        u, s, vt = np.linalg.svd(factors.moments().values, full_matrices=False)
        u, s, vt = u[:, :rank], s[:rank], vt[:rank]
    else:
        u, s, vt = _by_lanczos(factors, rank)
    if rank:
        signs = np.copysign(1, u[np.abs(u).argmax(axis=0), np.arange(rank)])
        u, vt = u * signs, vt * signs[:, None]
    # To first order, a singular value moves as the entry for the columns Au and Bv does.
    stderr = np.sqrt(factors.combined(u, vt.T).moments().variances.diagonal())
    (a, b), bound = view.pair.columns.values(), error_bound(factors.total_variance())
    return SVD(a.names, b.names, u, s, vt, stderr, bound, view.pair.offsets, factors.exact)


def _by_lanczos(factors: Factors, rank: int) -> tuple[Floats, Floats, Floats]:
    from scipy.sparse.linalg import LinearOperator, svds

    shape, (times, transposed_times) = factors.shape, factors.multipliers()
    start = streams(0, max(shape)) / 2.0**64 - 0.5
    # ARPACK's tolerance has an absolute floor, so bring the operator to about unit size.
    scale = float(np.linalg.norm(times(start[: shape[1]])))
    if not scale:
        return np.eye(shape[0], rank), np.zeros(rank), np.eye(rank, shape[1])
    operator_type: Any = LinearOperator
    operator = operator_type(
        shape,
        matvec=lambda vector: times(vector) / scale,
        rmatvec=lambda vector: transposed_times(vector) / scale,
        dtype=np.float64,
    )
    u, s, vt = svds(operator, rank, v0=start[: min(shape)])
    return u[:, ::-1], np.asarray(s[::-1] * scale, np.float64), vt[::-1]


SINGULAR_VALUES = Query("svd", svd, "--rank 2")
