"""The x that minimises ‖Xx − y‖² + λ‖x‖², for a dense X and for a sparse one.

Each solver also returns W, with WWᵀ = (XᵀX + λI)⁺ and one column for each unit of rank.
"""

import math
from typing import Any

import numpy as np

from streamsketch.sketch.arrays import Floats

_EPSILON = np.finfo(np.float64).eps
# Beside the largest column, one this small is what rounding leaves of updates that cancelled.
_NEGLIGIBLE = 64 * _EPSILON


def by_qr(design: Floats, label: Floats, ridge: float) -> tuple[Floats, Floats]:
    width = design.shape[1]
    penalty = math.sqrt(ridge) * np.eye(width if ridge else 0, width + 1)
    stacked: Floats = np.vstack([np.column_stack([design, label]), penalty])
    triangle: Any = np.linalg.qr(stacked, mode="r")
    scales, live = _scales(np.linalg.norm(triangle[:, :width], axis=0))
    u, singular, vt = np.linalg.svd(triangle[:width, :width] * live / scales)
    rank = int(np.sum(singular > _EPSILON * len(design) * singular[0]))
    root = _root(vt.T, singular, rank, scales)
    return root @ (u[:, :rank].T @ triangle[:width, width]), root


def by_normal_equations(
    design: Any, weighted: Any, label: Floats, ridge: float
) -> tuple[Floats, Floats]:
    """With refinement, as X is sparse and may have a million rows. Each row has a weight."""
    width = design.shape[1]
    gram = (weighted.T @ design).toarray() + ridge * np.eye(width)
    scales, live = _scales(np.sqrt(np.abs(gram.diagonal())))
    squares, vectors = np.linalg.eigh(gram * np.outer(live / scales, live / scales))
    rank = int(np.sum(squares > 1e-13 * squares[-1]))
    root = _root(vectors[:, ::-1], np.sqrt(np.abs(squares[::-1])), rank, scales)
    inverse, coefficients = root @ root.T, np.zeros(width)
    for _ in range(4):
        coefficients += inverse @ (
            weighted.T @ (label - design @ coefficients) - ridge * coefficients
        )
    return coefficients, root


def _scales(norms: Floats) -> tuple[Floats, Any]:
    """Columns are scaled to one length, so that their units do not decide the rank."""
    live = norms > _NEGLIGIBLE * norms.max()
    return np.where(live, norms, 1), live


def _root(vectors: Floats, singular: Floats, rank: int, scales: Floats) -> Floats:
    """W with WWᵀ = M, from the scaled problem. Leaving out the null space gives the least norm."""
    root: Floats = vectors[:, :rank] / singular[:rank] / scales[:, None]
    null = np.linalg.qr(vectors[:, rank:] / scales[:, None])[0]
    root -= null @ (null.T @ root)
    return root
