"""Subspace embeddings: a short matrix ΠA with ‖ΠAx‖ ≈ ‖Ax‖ for every x."""

import numpy as np

from streamsketch.errors import InputError
from streamsketch.linalg.inputs import Seed, as_matrix, checked, generator, quietly, require_finite
from streamsketch.linalg.leverage import leverage_scores
from streamsketch.linalg.oblivious import OBLIVIOUS_METHODS, project
from streamsketch.linalg.row_space import RowSpace, triangle
from streamsketch.linalg.sampling import rescaled_rows
from streamsketch.sketch.arrays import Floats, Matrix
from streamsketch.sketch.spec import MAX_SIZE, one_of, whole_number

EMBEDDING_METHODS = (*OBLIVIOUS_METHODS, "leverage")


@quietly
def embed(a: Matrix, size: int, *, method: str = "sparse-jl", rng: Seed = None) -> Floats:
    """A short matrix ΠA with ‖ΠAx‖ ≈ ‖Ax‖ for every x.

    Args:
        a: Dense or SciPy sparse.
        size: The rows of the result. For rank d, expect a `distortion` of about 2√(d/size).
        method: countsketch, sparse-jl, rademacher, gaussian, fjlt or leverage. The last keeps row
            i with chance min(1, α·ℓᵢ) for its leverage ℓᵢ, and has `size` rows on average.
        rng: A seed or a generator, as `numpy.random.default_rng` takes.

    Returns:
        ΠA, dense.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.

    Example:
        >>> embed(np.eye(1000, 3), 100, rng=0).shape
        (100, 3)
    """
    one_of("method", method, EMBEDDING_METHODS)
    size, rng = whole_number("size", size, 1, MAX_SIZE), generator(rng)
    a = as_matrix("a", a)
    if method != "leverage":
        return project(method, size, rng, a=a)[0]
    chances = _capped_chances(leverage_scores(a, method="approximate", rng=rng), size)
    rows = np.flatnonzero(rng.random(len(chances)) < chances)
    return rescaled_rows(a, rows, chances[rows])


@quietly
def distortion(a: Matrix, embedded: Matrix) -> float:
    """The least ε that keeps ‖ΠAx‖² within (1 ± ε)‖Ax‖² for all x. It costs a QR of A.

    Args:
        a: Dense or SciPy sparse.
        embedded: ΠA.

    Returns:
        ‖(ΠU)ᵀΠU − I‖₂, for an orthonormal basis U of A's range.

    Raises:
        InputError: An entry is not finite, the shapes do not fit, or an argument is wrong.

    Example:
        >>> distortion(np.eye(3), 2 * np.eye(3))
        3.0
    """
    a, embedded = as_matrix("a", a), as_matrix("embedded", embedded)
    if a.shape[1] != embedded.shape[1]:
        raise InputError(
            f"a has {a.shape[1]:,} columns and embedded has {embedded.shape[1]:,}; "
            "they must have as many"
        )
    require_finite("a", a)
    require_finite("embedded", embedded)
    basis = embedded @ RowSpace.of(triangle(a), a.shape[0]).whitener()
    return float(np.abs(np.linalg.eigvalsh(checked(basis.T @ basis)) - 1).max(initial=0))


def _capped_chances(scores: Floats, size: int) -> Floats:
    """min(1, α·scores), with the α that makes them add up to `size`."""
    if np.count_nonzero(scores) <= size:
        return np.sign(scores)
    # Were exactly the j largest capped, α would be (size − j) over the sum of the rest. Any other
    # j overstates the sum of the chances, and so gives a smaller α.
    rests = np.cumsum(np.sort(scores))[::-1][:size]
    return np.fmin(np.max((size - np.arange(size)) / rests) * scores, scores > 0)
