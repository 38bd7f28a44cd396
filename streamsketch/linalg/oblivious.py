"""ΠA for the methods that choose Π without looking at A."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft

from streamsketch.linalg.inputs import checked, quietly, require_finite
from streamsketch.linalg.matrices import dense, row_blocks
from streamsketch.sketch.arrays import Floats, Matrix
from streamsketch.sketch.methods import METHODS, checked_spec, new_state
from streamsketch.sketch.methods.linear import LinearState
from streamsketch.sketch.spec import Settings, Spec

LINEAR_METHODS = tuple(name for name, state in METHODS.items() if issubclass(state, LinearState))
OBLIVIOUS_METHODS = (*LINEAR_METHODS, "fjlt")
# Below this many entries, starting a thread takes longer than it saves.
_WORTH_TWO_THREADS = 1 << 22
# For callers that cannot check their sketch: with 8 entries a column, rows that matter collide in
# small amounts many times, not in large amounts a few times.
_STEADY_SPARSITY = 8


def project(method: str, size: int, rng: np.random.Generator, **matrices: Matrix) -> list[Floats]:
    """One Π times each of the matrices, which are refused by name unless they are finite."""
    if method == "fjlt":
        return _transform_and_sample(size, rng, matrices)
    return _hash(checked_spec(Settings(size, _seed(rng), method)), matrices)


def project_steadily(a: Matrix, size: int, rng: np.random.Generator) -> Floats:
    """Sparse JL that behaves much like a Gaussian Π even if a few rows of A hold all its weight."""
    spec = checked_spec(Settings(size, _seed(rng), "sparse-jl", min(size, _STEADY_SPARSITY)))
    return _hash(spec, {"a": a})[0]


def transform_length(rows: int, size: int) -> int:
    """fjlt pads with zero rows, to a length that is fast and that has `size` rows to give."""
    return int(fft.next_fast_len(max(rows, size), real=True))


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**64, dtype=np.uint64))


def _hash(spec: Spec, matrices: dict[str, Matrix]) -> list[Floats]:
    """Every column of Π has an entry, so NaN and infinities always reach the sketch."""
    return [checked(_hash_all(spec, each).T, **{name: each}) for name, each in matrices.items()]


def _hash_all(spec: Spec, matrix: Matrix) -> Floats:
    """A sparse Π is bound by memory, which one thread does not saturate. A dense one has BLAS."""
    rows = matrix.shape[0]
    worthwhile = matrix.size >= _WORTH_TWO_THREADS and rows >= 4 * spec.height
    if not (worthwhile and METHODS[spec.method].cells_per_call):
        return _hash_rows(spec, matrix, 0, rows)
    # Always two halves, so that rounding does not depend on the machine's cores.
    with ThreadPoolExecutor(1) as pool:
        lower = pool.submit(_hash_rows, spec, matrix, rows // 2, rows)
        sketch = _hash_rows(spec, matrix, 0, rows // 2)
        sketch += lower.result()
    return sketch


@quietly
def _hash_rows(spec: Spec, matrix: Matrix, start: int, stop: int) -> Floats:
    """The transposed sketch of a range of rows. A row's key is its number."""
    width, part = matrix.shape[1], matrix[start:stop]
    state, keys = new_state(Settings(**vars(spec))), np.arange(start, stop, dtype=np.uint64)
    assert isinstance(state, LinearState)
    state.reserve("a", width, width)
    state.widen("a", width)
    if part.size and isinstance(part, np.ndarray):
        state.add_rows("a", keys, np.arange(width), part)
    elif part.size:
        cell_keys, columns = keys.repeat(np.diff(part.indptr)), part.indices.astype(np.intp)
        state.add_cells("a", cell_keys, columns, part.data)
    return state.sketch_to_change("a")


def _transform_and_sample(
    size: int, rng: np.random.Generator, matrices: dict[str, Matrix]
) -> list[Floats]:
    """Random places and signs, an orthogonal cosine transform, then distinct rows at random.

    Without the random places, neighbouring heavy rows would become nearly parallel waves.
    """
    rows = next(iter(matrices.values())).shape[0]
    length = transform_length(rows, size)
    places = rng.permutation(length)[:rows]
    weights = rng.choice([-1.0, 1.0], rows) * math.sqrt(length / size)
    kept = rng.choice(length, size, replace=False)
    sketches = []
    for name, matrix in matrices.items():
        require_finite(name, matrix)
        columns = matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()
        sketch = np.empty((matrix.shape[1], size))
        for part in row_blocks(len(sketch), length, at_least=8):  # a cache line of each row
            padded = np.zeros((len(sketch[part]), length))
            padded[:, places] = dense(columns[part]) * weights
            sketch[part] = fft.dct(padded, norm="ortho", overwrite_x=True)[:, kept]
        sketches.append(checked(sketch.T))
    return sketches
