"""The state as named arrays, for snapshots, pickles and partials.

    depth                       uint8       θ's depth
    run.N.keys, .depths, …      the fields of `Run`, for N = 0, 1, …
    waiting.keys, .codes, .values           updates that are not sorted in yet

And, once it is no longer exact:

    losses                      float64     3 × codes; see losses.py
    omitted_keys                uint64
    key_scores, first_heavy, sizes, side_sizes      the weigher's tables; a partial has none
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES, Arrays, Codes, Floats, SideName, Words
from streamsketch.sketch.methods.adaptive.losses import Losses
from streamsketch.sketch.methods.adaptive.runs import Run, is_under
from streamsketch.sketch.methods.adaptive.weights import Weigher

_COUNTS = ("u1", "u2", "u4")
_VALUES = (*_COUNTS, "i1", "i2", "f4", "f8")
_RUN_TYPES = (("u8",), ("u1",), ("u1",), _COUNTS, _COUNTS, _VALUES)


class Waiting(NamedTuple):
    """Updates as they came. All are held, as if their threshold were 1."""

    keys: Words
    codes: Codes
    values: Floats

    @classmethod
    def of(cls, run: Run) -> "Waiting":
        return cls(run.per_cell(run.keys), run.codes, run.values.astype(np.float64))

    @classmethod
    def joined(cls, parts: Sequence["Waiting"]) -> "Waiting":
        nothing = np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0)
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


class Held(NamedTuple):
    depth: int
    runs: list[Run]
    waiting: list[Waiting]
    weigher: Weigher | None
    losses: Losses | None
    omitted_keys: Words


def as_arrays(held: Held) -> Arrays:
    groups: dict[str, Run | Waiting] = {f"run.{n}": run for n, run in enumerate(held.runs)}
    groups["waiting"] = Waiting.joined(held.waiting)
    arrays: Arrays = {"depth": np.array([held.depth], np.uint8)}
    for prefix, group in groups.items():
        arrays |= {f"{prefix}.{name}": array for name, array in group._asdict().items()}
    if held.losses is not None:
        arrays |= {"losses": held.losses.totals, "omitted_keys": held.omitted_keys}
    return arrays | (held.weigher.arrays() if held.weigher else {})


def from_arrays(arrays: Arrays, widths: dict[SideName, int]) -> Held:
    """Everything that a query or a merge relies on is checked here."""
    unread = dict(arrays)

    def take(name: str, types: Sequence[str], *shape: int | None) -> NDArray[Any]:
        array, shape = unread.pop(name, None), shape or (None,)
        if (
            array is None
            or array.dtype not in map(np.dtype, types)
            or array.ndim != len(shape)
            or any(
                size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
            )
        ):
            raise InputError(f"array {name!r} is missing, or has the wrong type or shape")
        return array

    depth, runs = int(take("depth", ["u1"], 1)[0]), list[Run]()
    while f"run.{len(runs)}.keys" in unread:
        fields = zip(Run._fields, _RUN_TYPES, strict=True)
        runs.append(Run(*(take(f"run.{len(runs)}.{name}", types) for name, types in fields)))
    keys = take("waiting.keys", ["u8"])
    rest = take("waiting.codes", ["u4"], len(keys)), take("waiting.values", ["f8"], len(keys))
    held = Held(depth, runs, [Waiting(keys, *rest)], None, None, np.empty(0, np.uint64))
    if "losses" in unread:
        losses = Losses(take("losses", ["f8"], 3, None))
        held = held._replace(losses=losses, omitted_keys=take("omitted_keys", ["u8"]))
        if "key_scores" in unread:
            weigher = Weigher(0)
            weigher.table = take("key_scores", ["f4"], 2, None)
            weigher.sizes = take("sizes", ["f4"], 2, losses.totals.shape[1])
            weigher.side_sizes = take("side_sizes", ["f8"], 2, 2)
            weigher.first_heavy = take("first_heavy", ["u8"])
            held = held._replace(weigher=weigher)
    if unread:
        raise InputError(f"array {min(unread)!r:.80} is not part of an adaptive sketch")
    if not _is_sound(held, np.array([widths[side] for side in SIDES])):
        raise InputError("the adaptive sketch's arrays do not fit each other")
    return held


def _is_sound(held: Held, widths: NDArray[Any]) -> bool:
    if not all(_is_ordered(run) and is_under(run.keys, run.depths).all() for run in held.runs):
        return False
    for codes in [run.codes for run in held.runs] + [cells.codes for cells in held.waiting]:
        if np.any(codes >> 1 >= widths.take(codes & 1)):
            return False
    deepest = max((int(run.depths.max()) for run in held.runs), default=0)
    if held.losses is None:
        return deepest == held.depth == 0
    counts: list[NDArray[Any]] = [held.losses.totals]
    if (weigher := held.weigher) is not None:
        counts += [weigher.table, weigher.sizes[0], weigher.side_sizes[0]]
        if weigher.table.shape[1].bit_count() != 1:
            return False
    return deepest <= held.depth and all(each.min(initial=0) >= 0 for each in counts)


def _is_ordered(run: Run) -> bool:
    keys, depths, bounds = run.keys, run.depths, run.bounds
    if not 0 < len(keys) == len(depths) == len(run.boosts) == len(run.counts):
        return False
    if not run.counts.all() or not bounds[-1] == len(run.codes) == len(run.values):
        return False
    rising = run.codes[1:] > run.codes[:-1]
    rising[bounds[1:-1] - 1] = True
    deeper = (keys[1:] == keys[:-1]) & (depths[1:] > depths[:-1])
    return bool(rising.all() and np.all((keys[1:] > keys[:-1]) | deeper))
