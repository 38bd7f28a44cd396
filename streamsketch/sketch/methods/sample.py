"""The state of `sample`: every cell of the keys whose hash is under a threshold θ.

θ is the hash of the first key, in order of hash, whose cells no longer fit the budget. That depends
only on which cells were ever written, not on the order, so a cell that returns to zero keeps its
place. And given that a key is kept, θ does not depend on its hash, so Σ ab/θ is unbiased.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arrays import SIDES, Arrays, Floats, Indices, SideName, Words
from streamsketch.sketch.hashing import streams, words
from streamsketch.sketch.methods.cell_table import CellTable
from streamsketch.sketch.methods.factors import Sampled
from streamsketch.sketch.methods.state import State
from streamsketch.sketch.spec import Settings, Spec, whole_number

_DEFAULT_BUDGET = 1_000_000
# As stored: a hash, a column and a value.
_CELL_BYTES = 8 + 2 + 8
_CHUNK = 1 << 16
# Small updates wait in a list, so that each costs in proportion to its cells.
_MAX_WAITING_PARTS = 4096


class Sample(State):
    own_settings = ("budget",)
    sized_by = "budget"

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.fixed_bytes = _CELL_BYTES * spec.budget
        self._budget = spec.budget
        self._stream = streams(spec.seed, 1)[0]
        self._threshold: np.uint64 | None = None  # None is θ = 1
        self._tables = dict.fromkeys(SIDES, CellTable.empty())
        self._widths = dict.fromkeys(SIDES, 0)
        self._waiting: dict[SideName, list[CellTable]] = {side: [] for side in SIDES}
        self._waiting_cells = 0
        self._matrices: dict[SideName, Any] = {}

    @classmethod
    def spec_for(cls, given: Settings, bare: Spec) -> Spec:
        budget = _DEFAULT_BUDGET if given.budget is None else given.budget
        return replace(bare, budget=whole_number("budget", budget, 1, 1 << 31))

    @property
    def nbytes(self) -> int:
        held = sum(self._tables[side].size for side in SIDES)
        return _CELL_BYTES * (held + self._waiting_cells)

    def widen(self, side: SideName, width: int) -> None:
        self._widths[side], self._matrices = width, {}

    def add_cells(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        for start in range(0, len(keys), _CHUNK):
            part = slice(start, start + _CHUNK)
            hashes = words(keys[part], self._stream)
            kept = values[part] != 0  # or a dense row would use more budget than its sparse twin
            if self._threshold is not None:
                kept &= hashes < self._threshold
            codes = columns[part][kept].astype(np.uint32)
            self._hold(side, CellTable(hashes[kept], codes, values[part][kept]))

    def add_rows(self, side: SideName, keys: Words, columns: Indices, values: Floats) -> None:
        step = max(1, _CHUNK // len(columns))
        for start in range(0, len(keys), step):
            block = values[start : start + step]
            rows, places = np.nonzero(block)
            self.add_cells(side, keys[start + rows], columns[places], block[rows, places])

    def merge(self, other: Self, positions: dict[SideName, Indices]) -> None:
        theirs = other.arrays()
        for threshold in theirs["threshold"]:
            self._lower(threshold)
        for side in SIDES:
            hashes, columns, values = (theirs[f"{side}_{name}"] for name in CellTable._fields)
            self._hold(side, CellTable(hashes, positions[side][columns].astype(np.uint32), values))

    def factors(self, left: SideName, right: SideName) -> Sampled:
        from scipy.sparse import csc_array

        self._settle()
        rate = 1.0 if self._threshold is None else int(self._threshold) / 2**64
        if not self._matrices:
            keys = np.unique(np.concatenate([table.hashes for table in self._tables.values()]))
            if rate < 1 and not len(keys):
                raise InputError(
                    f"nothing is sampled: one key has more cells than the budget, {self._budget}"
                )
            self._matrices = {
                side: csc_array(
                    (values / math.sqrt(rate), (np.searchsorted(keys, hashes), columns)),
                    (len(keys), self._widths[side]),
                )
                for side, (hashes, columns, values) in self._tables.items()
            }
        return Sampled(self._matrices[left], self._matrices[right], rate)

    def column_bytes(self, side: SideName) -> Indices:
        self._settle()
        cells = np.bincount(self._tables[side].columns, minlength=self._widths[side])
        return _CELL_BYTES * cells

    def extract(self, side: SideName, columns: Indices) -> Arrays:
        self._settle()
        hashes, codes, values = self._tables[side]
        chosen = np.isin(codes, columns, kind="table")
        renumbered = np.searchsorted(columns, codes[chosen]).astype(np.uint32)
        tables = dict.fromkeys(SIDES, CellTable.empty())
        return self._as_arrays(
            tables | {side: CellTable(hashes[chosen], renumbered, values[chosen])}
        )

    def arrays(self) -> Arrays:
        self._settle()
        return self._as_arrays(self._tables)

    def _as_arrays(self, tables: dict[SideName, CellTable]) -> Arrays:
        threshold = np.array([] if self._threshold is None else [self._threshold], np.uint64)
        return {"threshold": threshold} | {
            f"{side}_{name}": array.astype(np.uint16) if name == "columns" else array
            for side, table in tables.items()
            for name, array in table._asdict().items()
        }

    def restore(self, arrays: Arrays, widths: dict[SideName, int]) -> None:
        for name, model in self.arrays().items():
            if name not in arrays or (arrays[name].dtype, arrays[name].ndim) != (model.dtype, 1):
                raise InputError(f"array {name!r} is not a vector of {model.dtype}")
        threshold = arrays["threshold"]
        for side in SIDES:
            table = CellTable(*(arrays[f"{side}_{name}"] for name in CellTable._fields))
            if (
                not table.size == len(table.columns) == len(table.values)
                or not table.is_ordered()
                or np.any(table.columns >= widths[side])
                or np.any(table.hashes[-1:, None] >= threshold)
            ):
                raise InputError(f"the sampled cells of {side.upper()} do not fit each other")
            self._tables[side] = table._replace(columns=table.columns.astype(np.uint32))
            self._widths[side] = widths[side]
        if len(threshold) > 1 or self.nbytes > self.fixed_bytes:
            raise InputError("the sample does not fit its threshold and budget")
        self._threshold = threshold[0] if len(threshold) else None

    def _hold(self, side: SideName, cells: CellTable) -> None:
        if cells.size:
            self._waiting[side].append(cells)
            self._waiting_cells += cells.size
            self._matrices = {}
        if 4 * self._waiting_cells > self._budget or len(self._waiting[side]) > _MAX_WAITING_PARTS:
            self._settle()

    def _settle(self) -> None:
        if not self._waiting_cells:
            return
        self._tables = {
            side: table.plus(self._waiting[side]) if self._waiting[side] else table
            for side, table in self._tables.items()
        }
        self._waiting, self._waiting_cells = {side: [] for side in SIDES}, 0
        if self._threshold is not None:
            self._lower(self._threshold)
        if self.nbytes > self.fixed_bytes:
            hashes = np.concatenate([table.hashes for table in self._tables.values()])
            self._lower(np.partition(hashes, self._budget)[self._budget])

    def _lower(self, threshold: np.uint64) -> None:
        self._threshold = threshold if self._threshold is None else min(threshold, self._threshold)
        self._tables = {side: table.below(self._threshold) for side, table in self._tables.items()}
        self._matrices = {}
