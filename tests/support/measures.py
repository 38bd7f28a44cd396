"""Every measure of a pair of dense matrices, from its definition."""

import numpy as np
from scipy.spatial.distance import cdist

MEASURES = ["value", "cosine", "correlation", "lift", "jaccard"]


def exact_measure(a, b, used, measure, cells="sum"):
    """`used` marks the keys that have a cell on either side of the sketch. Undefined is 0."""
    a, b = a[used], b[used]
    if cells == "present":
        a, b = (a != 0) * 1.0, (b != 0) * 1.0
    with np.errstate(all="ignore"):
        if measure == "value":
            return a.T @ b
        if measure == "lift":
            found = len(a) * (a.T @ b) / np.outer(a.sum(axis=0), b.sum(axis=0))
        elif measure == "jaccard":
            found = (1 - cdist(a.T != 0, b.T != 0, "jaccard")) * a.any(axis=0)[:, None]
        else:
            found = 1 - cdist(a.T, b.T, measure)
    return np.where(np.isfinite(found), found, 0)
