"""The cells that every golden file holds."""

from pathlib import Path

import numpy as np

from tests.support import reference

GOLDEN = Path(__file__).with_name("golden") / "1"
CELLS = {
    "a": [
        ("u1", "clicks", 2),
        (42, "clicks", 1),
        (-1, "é", -3),
        (("JFK", 5), "é", 0.5),
        ("u1", "é", 4),
    ],
    "b": [("u1", "total", 30), (42, "total", 10), (("JFK", 5), "total", 8)],
}
EXACT = [[70], [124]]


def expected_sketch(side, names, *spec, **settings):
    return np.column_stack(
        [
            sum(v * reference.column(k, *spec, **settings) for k, c, v in CELLS[side] if c == name)
            for name in names
        ]
    )
