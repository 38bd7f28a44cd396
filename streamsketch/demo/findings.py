"""The strongest findings of the demo's service, beside CountSketch's and the exact numbers."""

import statistics
from dataclasses import dataclass

from streamsketch.answers import Table
from streamsketch.client import Client
from streamsketch.demo.schedules import Schedules
from streamsketch.demo.stack import Stack
from streamsketch.library import ProductSketch

_PAIRS = 10
_Z95 = 1.96


@dataclass(frozen=True)
class Findings:
    pairs: Table
    methods: Table


def compare(data: Schedules, stack: Stack) -> Findings:
    with Client(stack.url) as adaptive, Client(stack.countsketch_url) as countsketch:
        top = adaptive.top(_PAIRS, by="correlation", sure=True, fresh=True)
        linear = countsketch.product(fresh=True)
        sizes = [each.status()["sketch"]["bytes"] for each in (adaptive, countsketch)]
    places = [(linear.a_columns.index(pair.a), linear.b_columns.index(pair.b)) for pair in top]
    estimates: dict[str, list[tuple[float, float]]] = {
        "adaptive": [(pair.value, _Z95 * pair.stderr) for pair in top],
        "countsketch": [(linear.values[at], _Z95 * linear.stderr[at]) for at in places],
    }
    exact = data.exact_product()
    truths = [int(exact[pair.b][pair.a]) for pair in top]
    facts, outcomes = (cells["column"].value_counts() for cells in (data.facts, data.outcomes))
    rows: list[list[str | float]] = []
    for number, (pair, truth) in enumerate(zip(top, truths, strict=True)):
        both = ("{:,.0f} ± {:,.0f}".format(*each[number]) for each in estimates.values())
        shares = f"{truth / facts[pair.a]:.1%}, not {outcomes[pair.b] / data.flights:.1%}"
        finding = f"are {'more' if pair.score > 0 else 'less'} often {pair.b}"
        rows.append([pair.a, finding, shares, truth, *both])
    methods = [("exact join", f"{_exact_bytes(data) / 1e6:.1f} MB", "", "")]
    for (name, found), size in zip(estimates.items(), sizes, strict=True):
        misses = [
            (abs(v - truth), bar, truth) for (v, bar), truth in zip(found, truths, strict=True)
        ]
        typical = statistics.median(miss / truth for miss, _, truth in misses)
        covered = f"{sum(miss <= bar for miss, bar, _ in misses)} of {len(top)}"
        methods.append((name, f"{size / 1e6:.1f} MB", f"{typical:.1%}", covered))
    return Findings(
        Table(("flights", "", "share", "exact", "adaptive", "countsketch"), rows),
        Table(("method", "memory", "median error", "exact values within ±"), methods),
    )


def _exact_bytes(data: Schedules) -> int:
    """The least that the service needs to stay exact, which is with the keys in order."""
    sketch = ProductSketch(memory="12MB")  # with more, more updates wait to be packed
    for side, cells in ((sketch.a, data.facts), (sketch.b, data.outcomes)):
        ordered = cells.sort_values("flight")
        side.add(ordered["flight"], ordered["column"], ordered["value"])
    assert sketch.exact
    return sketch.nbytes
