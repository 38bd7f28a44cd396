"""The updates that the files in golden/2 hold. Changing them would part them from those files."""

import hashlib
from pathlib import Path
from typing import NamedTuple

GOLDEN = Path(__file__).with_name("golden") / "2"
SEED = 7
DAY = 86_400
FIRST_DAY = 19_844  # 2024-05-01
WINDOW_DAYS = 4
WINDOW = {"window": "4d", "pane": "1d"}
GIANT = "bot"


class Update(NamedTuple):
    """`chance` is the threshold under which a sample kept it."""

    side: str
    key: object
    column: str
    value: float
    day: int = 0
    chance: float = 1.0

    @property
    def time(self):
        return (FIRST_DAY + self.day) * DAY + 3600


def pick(choices, *labels):
    """By a fixed hash, as a library's random stream may change."""
    digest = hashlib.sha256(repr(labels).encode()).digest()
    return choices[int.from_bytes(digest[:8]) % len(choices)]


def visits(numbers, values=(1, 2, 3), day=0):
    """Two updates on each side for each number. Half of the keys are text."""
    columns = {"a": ["home", "cart", "é", f"day {day}"], "b": ["total", "tip", "items"]}
    updates = []
    for number in numbers:
        key = number if number % 2 else f"u{number}"
        for turn, side in enumerate("abab"):
            column = pick(columns[side], "column", number, turn, day)
            value = pick(values, "value", number, turn, day)
            updates.append(Update(side, key, column, value, day))
    return updates


def taken_back(updates):
    return [each._replace(value=-each.value) for each in updates]


def one_wide_key(key, width, value):
    row = [Update("a", key, f"w{number}", value) for number in range(width)]
    return [*row, Update("b", key, "total", 2)]


def live(updates):
    """Those that the window holds after all have come."""
    latest = max((each.day for each in updates), default=0)
    return [each for each in updates if each.day > latest - WINDOW_DAYS]


SMALL = visits(range(12))
SIGNED = visits(range(20), (-2, 1, 0.5, 7)) + taken_back(visits(range(5), (-2, 1, 0.5, 7)))
# A run stores its values in the narrowest type that holds them, so each stretch needs another.
EVERY_TYPE = [
    *visits(range(100), (1, 0.1)),
    *visits(range(90, 140), (1, 0.5)),
    *visits(range(130, 160), (1, -300)),
    *visits(range(150, 175), (1, -3)),
    *visits(range(170, 190)),
]
# Key 1 loses the digits of its 0.01.
HUGE = [Update("a", 1, "huge", value) for value in (0.01, 1e15, -1e15)]
# Some light keys come back as heavy ones, and so have parts under two thresholds.
CROWD = [
    *visits(range(10), (40, 90)),
    *visits(range(10, 700)),
    *visits(range(100, 130), (25, 60)),
    *taken_back(visits(range(200, 240))),
    *visits(range(700, 803)),
]
# Days 0 and 1 leave the window, and day 3 has no update. Then come a late day and an expired one.
DAYS = [
    *visits(range(10), day=0),
    *visits(range(5, 25), day=2),
    *visits(range(15, 35), (1, -2, 0.5), day=4),
    *visits(range(10, 30), day=5),
    *visits(range(30, 33), day=2),
    *visits(range(2), day=1),
]
EXPIRED = 8
BURST = DAYS + visits(range(1100), day=4)

# The settings and the updates of each snapshot, and of the pickle that has its name.
SKETCHES = {
    "empty": ({"memory": "1MB"}, []),
    "waiting": ({"memory": "256MB"}, SMALL),
    "runs": ({"memory": "40kB"}, EVERY_TYPE),
    "shards": ({"memory": "12MB"}, EVERY_TYPE),
    "wide": ({"memory": "40kB"}, one_wide_key(5, 300, 1) + SMALL),
    "rounding": ({"memory": "1MB"}, SIGNED + HUGE),
    "sampled": ({"memory": "8kB"}, CROWD),
    "omitted": ({"memory": "4kB"}, SMALL + one_wide_key(GIANT, 220, 0.1) + visits(range(12, 99))),
    "countsketch": ({"size": 16, "max_columns": 70_000}, SIGNED),
    "sample": ({"method": "sample", "budget": 500}, SIGNED),
    "window-empty": ({"memory": "1MB", **WINDOW}, []),
    "window-exact": ({"memory": "32kB", **WINDOW}, DAYS),
    "window-sampled": ({"memory": "16kB", **WINDOW}, BURST),
    "window-countsketch": ({"size": 16, **WINDOW}, DAYS),
    "window-sample": ({"method": "sample", "budget": 500, **WINDOW}, DAYS),
    "window-sample-full": ({"method": "sample", "budget": 300, **WINDOW}, BURST),
}
# The settings of a worker and its server, the updates before the server's checkpoint, and the rest.
TIERS = {
    "exact": ({"memory": "1MB"}, SIGNED, visits(range(15, 30))),
    "sampled": ({"memory": "8kB"}, CROWD[:2000], CROWD[2000:]),
    "window-exact": ({"memory": "1MB", **WINDOW}, DAYS[:200], DAYS[200:]),
    "window-sampled": (
        {"memory": "16kB", **WINDOW},
        BURST,
        visits(range(1000, 1300), day=4) + SMALL,
    ),
    "window-countsketch": ({"size": 16, **WINDOW}, DAYS[:200], DAYS[200:]),
    "window-sample": ({"method": "sample", "budget": 500, **WINDOW}, DAYS[:200], DAYS[200:]),
}


def add(sketch, updates, timed, batch=25):
    for start in range(0, len(updates), batch):
        for side in "ab":
            own = [each for each in updates[start : start + batch] if each.side == side]
            if not own:
                continue
            getattr(sketch, side).add(
                [each.key for each in own],
                [each.column for each in own],
                [each.value for each in own],
                time=[each.time for each in own] if timed else None,
            )
    return sketch
