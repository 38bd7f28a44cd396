"""min ‖Ax − b‖ for a tall A: solve the sketched problem, then perhaps iterate on the whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import UsageError
from streamsketch.linalg.inputs import (
    Seed,
    as_columns,
    as_matrix,
    checked,
    generator,
    quietly,
    require_finite,
    require_same_rows,
)
from streamsketch.linalg.matrices import dense, row_norms
from streamsketch.linalg.oblivious import OBLIVIOUS_METHODS, project
from streamsketch.linalg.preconditioner import lost_a_direction, refine
from streamsketch.linalg.row_space import RowSpace, triangle
from streamsketch.sketch.arrays import Floats, Matrix
from streamsketch.sketch.spec import MAX_SIZE, one_of, whole_number

_ROWS_PER_COLUMN = 12
_FEWEST_ROWS = 512
_MOST_SKETCHES = 5


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """`x` minimises ‖Ax − b‖, and has the least norm that does if `rank` is below A's width.

    `residual_norm` is ‖Ax − b‖ on the whole problem, for each column if b is a matrix. `stderr` is
    the sketch's error in x, not the model's, so it is 0 after iterating. `iterations` counts all of
    LSQR's. `size` is the number of rows that were factored: the last sketch's, or A's own.
    """

    x: Floats
    stderr: Floats
    residual_norm: float | Floats
    rank: int
    iterations: int
    size: int


@quietly
def lstsq(
    a: Matrix,
    b: Matrix,
    *,
    method: str = "precondition",
    size: int | None = None,
    embedding: str = "sparse-jl",
    rng: Seed = None,
) -> LeastSquares:
    """Least squares, with the rank and the choice of x that `numpy.linalg.lstsq` makes.

    Args:
        a: Tall, dense or SciPy sparse, with d columns.
        b: A vector or a matrix with as many rows.
        method: "precondition" iterates to full accuracy. "solve" stops at the sketch, whose
            squared residual is about 1 + d/size times the best.
        size: The rows of the sketch. By default 12d, and at least 512.
        embedding: Any method of `embed` but leverage.
        rng: A seed or a generator, as `numpy.random.default_rng` takes.

    Returns:
        A `LeastSquares`.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.
        numpy.linalg.LinAlgError: No sketch led to full accuracy.

    Example:
        >>> lstsq(np.ones((3, 1)), np.array([1.0, 2.0, 6.0])).x.round(6).tolist()
        [3.0]
    """
    one_of("method", method, ("precondition", "solve"))
    one_of("embedding", embedding, OBLIVIOUS_METHODS)
    a, (b, b_axes), rng = as_matrix("a", a), as_columns("b", b), generator(rng)
    require_same_rows(a, b)
    b, (rows, width), iterations = dense(b), a.shape, 0
    for height, upper in _factored_sketches(a, b, _checked_size(size, a), embedding, rng):
        space, sketched = RowSpace.of(upper[:width, :width], rows), height < rows
        if sketched and lost_a_direction(a, space, rng):
            continue
        x = checked(space.whitener() @ (space.u[:, : space.rank].T @ upper[:width, width:]))
        stderr: Floats = np.zeros(x.shape)
        if sketched and method == "solve":
            misfits = row_norms((upper[:, :width] @ x - upper[:, width:]).T)
            stderr = np.outer(row_norms(space.whitener()), misfits / math.sqrt(height - space.rank))
        elif sketched:
            runs = [refine(a, b[:, k], x[:, k], space) for k in range(b.shape[1])]
            iterations += sum(run.iterations for run in runs)
            if not all(run.converged for run in runs):
                continue
            x = np.array([run.x for run in runs]).reshape(x.shape[::-1]).T
        norms, shape = checked(row_norms((b - a @ x).T)), (width, *b_axes)
        residual = norms if b_axes else float(norms[0])
        return LeastSquares(
            x.reshape(shape), stderr.reshape(shape), residual, space.rank, iterations, height
        )
    raise np.linalg.LinAlgError(
        f"no {embedding} sketch of up to {height:,} rows led to a solution; "
        "raise size, or choose another embedding"
    )


def _checked_size(size: int | None, a: Matrix) -> int:
    rows, width = a.shape
    if size is None:
        return max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width)
    size = whole_number("size", size, 1, MAX_SIZE)
    if size < min(rows, 2 * width + 2):
        raise UsageError(
            f"size must be at least {2 * width + 2:,} for {width:,} columns, not {size:,}"
        )
    return size


def _factored_sketches(
    a: Matrix, b: Floats, size: int, embedding: str, rng: np.random.Generator
) -> Iterator[tuple[int, Floats]]:
    """The height and R of Π[A b], twice as tall each time, until that is no shorter than A."""
    for height in (size << doublings for doublings in range(_MOST_SKETCHES)):
        if height >= len(b):
            require_finite("a", a)
            require_finite("b", b)
            yield len(b), triangle(a, b)
            return
        yield height, triangle(*project(embedding, height, rng, a=a, b=b))
