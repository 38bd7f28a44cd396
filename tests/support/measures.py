"""Every measure of a pair of dense matrices, from its definition."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import rel_entr

MEASURES = ["value", "cosine", "correlation", "lift", "jaccard", "rate", "llr", "affinity"]
BY_MAGNITUDE = MEASURES[:3]
OF_KEYS = MEASURES[4:]


def exact_measure(a, b, used, measure, cells="sum"):
    """`used` marks the keys that have a cell on either side of the sketch. Undefined is 0."""
    a, b = a[used], b[used]
    if cells == "present" or measure in OF_KEYS:
        a, b = (a != 0) * 1.0, (b != 0) * 1.0
    with np.errstate(all="ignore"):
        if measure == "value":
            return a.T @ b
        if measure == "lift":
            found = len(a) * (a.T @ b) / np.outer(a.sum(axis=0), b.sum(axis=0))
        elif measure == "jaccard":
            found = (1 - cdist(a.T != 0, b.T != 0, "jaccard")) * a.any(axis=0)[:, None]
        elif measure == "rate":
            found = a.T @ b / a.sum(axis=0)[:, None]
        elif measure == "affinity":
            sizes = np.maximum(1, b.sum(axis=1))
            found = a.T @ (b / np.sqrt(sizes)[:, None]) / np.sqrt(np.outer(a.sum(0), b.sum(0)))
        elif measure == "llr":
            found = _signed_g(a, b)
        else:
            found = 1 - cdist(a.T, b.T, measure)
    return np.where(np.isfinite(found), found, 0)


def _signed_g(a, b):
    observed = np.array([x.T @ y for x in (a, 1 - a) for y in (b, 1 - b)])
    margins = [np.outer(x.sum(axis=0), y.sum(axis=0)) for x in (a, 1 - a) for y in (b, 1 - b)]
    expected = np.array(margins) / len(a)
    return 2 * np.sign(observed[0] - expected[0]) * rel_entr(observed, expected).sum(axis=0)
