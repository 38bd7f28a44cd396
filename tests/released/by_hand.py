"""Format 2 and its products in plain Python, as the manual defines them."""

import json
from collections import Counter, defaultdict

import msgpack
import numpy as np
import pytest

from tests.released.cells_2 import FIRST_DAY, SEED, Update
from tests.support import reference


def threshold(depth):
    return round(2 ** (32 - depth / 8)) / 2**32


def adaptive_cells(arrays, names, day):
    """Of one state's members. A key is given as its hash."""
    parts = []
    for run in [name.removesuffix("depths") for name in arrays if name.endswith(".depths")]:
        cells = list(zip(arrays[f"{run}codes"], arrays[f"{run}values"], strict=True))
        heads = zip(*(arrays[run + name] for name in ("keys", "depths", "counts")), strict=True)
        for key, depth, count in heads:
            parts.append((key, threshold(depth), cells[:count]))
            del cells[:count]
    waiting = [arrays[f"waiting.{name}"] for name in ("keys", "codes", "values")]
    for key, code, value in zip(*waiting, strict=True):
        parts.append((key, 1.0, [(code, value)]))
    for key, chance, cells in parts:
        for code, value in cells:
            side = "ab"[code % 2]
            yield Update(side, key, names[side][code // 2], value, day, chance)


def cells_in_snapshot(path):
    """Of an adaptive sketch."""
    with np.load(path) as archive:
        header = json.loads(archive["header"].tobytes())
        arrays = {name: archive[name].tolist() for name in archive}
    if header["window"] is None:
        return list(adaptive_cells(arrays, header["columns"], 0))
    cells = []
    for pane in {int(name.split(".")[1]) for name in arrays if name.startswith("pane.")}:
        prefix = f"pane.{pane}."
        own = {name.removeprefix(prefix): arrays[name] for name in arrays if prefix in name}
        names = {}
        for side, columns in header["columns"].items():
            names[side] = [columns[position] for position in own[f"{side}_positions"]]
        cells += adaptive_cells(own, names, pane - FIRST_DAY)
    return cells


def cells_in_partials(messages):
    """Of an adaptive worker."""
    cells = []
    for message in messages:
        piece = msgpack.unpackb(message.removeprefix(b"SSKP"), strict_map_key=False)["piece"]
        if piece is None:
            continue
        arrays = {}
        for name, (dtype, _, data) in piece["arrays"].items():
            arrays[name] = np.frombuffer(data, dtype).tolist()
        day = piece.get("pane", FIRST_DAY) - FIRST_DAY
        cells += adaptive_cells(arrays, {piece["side"]: piece["columns"]}, day)
    return cells


def projected(updates, size):
    """The cells of ΠA and ΠB for CountSketch, whose rows take the place of keys."""
    cells = []
    for each in updates:
        column = reference.column(each.key, "countsketch", size, SEED)
        (row,) = np.flatnonzero(column)
        cells.append(each._replace(key=row, value=each.value * column[row]))
    return cells


def product_of(cells, sides="ab"):
    """By pair of names. Two cells were both kept with the smaller of their chances."""
    rows = {"a": defaultdict(list), "b": defaultdict(list)}
    for cell in cells:
        rows[cell.side][cell.key].append(cell)
    sums = Counter()
    for key, row in rows[sides[0]].items():
        for left in row:
            for right in rows[sides[1]].get(key, []):
                chance = min(left.chance, right.chance)
                sums[left.column, right.column] += left.value * right.value / chance
    return sums


def entries(estimate, what="values"):
    found = {}
    for a, row in zip(estimate.a_columns, getattr(estimate, what).tolist(), strict=True):
        for b, value in zip(estimate.b_columns, row, strict=True):
            found[a, b] = value
    return found


def assert_product(estimate, cells, sides="ab"):
    """Every entry is that of these cells, and none is missing."""
    found = entries(estimate)
    expected = dict.fromkeys(found, 0) | product_of(cells, sides)
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


def assert_near_the_truth(estimate, updates):
    """A normal error passes 5 standard errors once in 1.7 million entries."""
    found = entries(estimate)
    errors = entries(estimate, "stderr")
    truth = product_of(updates)
    assert truth.keys() <= found.keys()
    for pair, value in found.items():
        assert abs(value - truth[pair]) <= 5 * errors[pair] + 1e-9, pair
