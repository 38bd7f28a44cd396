"""Making runs: from updates, from other runs, and in the narrowest types that lose nothing."""

from collections.abc import Sequence

import numpy as np

from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.methods.adaptive import kernels
from streamsketch.sketch.methods.adaptive.runs import Arrivals, Run

# From the fewest bytes up, each with its lowest and its highest value.
_WHOLE_TYPES = [
    (kind, np.iinfo(kind).min, np.iinfo(kind).max)
    for kind in (np.uint8, np.int8, np.uint16, np.int16, np.uint32)
]


def sorted_in(cells: Arrivals) -> Run:
    """The wide sum of the updates, at depth 0."""
    order = kernels.storing.order_of_hashes(cells.keys)
    by_key = Arrivals(cells.keys.take(order), cells.codes.take(order), cells.values.take(order))
    return _added_up(by_key.as_parts(), np.arange(len(order)))


def merged(runs: Sequence[Run]) -> Run:
    """The wide sum of the runs. It has no cell of zero."""
    parts = Run.widened(runs)
    return _added_up(parts, kernels.storing.order_of_runs(parts.keys))


def packed(wide: Run) -> Run:
    """In the fewest bytes, and in arrays of its own."""
    return Run(
        wide.keys.copy(),
        wide.depths.copy(),
        wide.boosts.copy(),
        wide.counts.astype(np.min_scalar_type(wide.counts.max(initial=0))),
        wide.codes.astype(np.min_scalar_type(wide.codes.max(initial=0))),
        wide.values.astype(_narrowest_type(wide.values)),
    )


def _added_up(parts: Run, order: Indices) -> Run:
    total = Run.blank(len(parts.keys), len(parts.codes))
    return total.first(*kernels.storing.add_up(parts, order, total))


def _narrowest_type(values: Floats) -> type[np.number]:
    lowest, highest, are_whole, are_single = kernels.storing.value_range(values)
    for kind, least, most in _WHOLE_TYPES:
        if are_whole and least <= lowest and highest <= most:
            return kind
    return np.float32 if are_single else np.float64
