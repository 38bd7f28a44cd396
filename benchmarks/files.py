"""`multiply` beside a pandas script that reads, joins and groups. Each is a whole process."""

import io
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import shop
from benchmarks.checks import ESTIMATED, EXACT, error_of
from benchmarks.measure import Line, medians, timed

ROWS = 1_400_000
_METHODS = {"countsketch": ([], ESTIMATED), "adaptive": (["--memory=256MB"], EXACT)}
_MULTIPLY = "import sys; from streamsketch.cli import main; sys.argv[0] = 'streamsketch'; main()"
_PANDAS = """
import sys, pandas as pd
fields = ["user", "item", "amount"]
a, b = (
    pd.read_csv(path, usecols=fields) if path[-1] == "v" else pd.read_parquet(path, columns=fields)
    for path in sys.argv[1:]
)
a, b = (each.groupby(["user", "item"], as_index=False).amount.sum() for each in (a, b))
both = a.merge(b, on="user")
sums = (both.amount_x * both.amount_y).groupby([both.item_x, both.item_y]).sum()
sums.rename_axis(["a", "b"]).rename("value").to_csv(sys.stdout)
"""
# A process's own count of its peak memory would start from its parent's. That of the process which
# reads for `multiply` is added, so the pages that the two share count twice.
_TELL_PEAK = """import atexit, resource, sys
own = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
reader = lambda: resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
atexit.register(lambda: print(own() + reader(), file=sys.stderr))
"""


def _write(folder: Path, rows: int, users: int) -> np.ndarray:
    sides = [shop.Events.drawn(side, rows // 2, users, nulls=0.05) for side in "ab"]
    for events in sides:
        frame = pd.DataFrame({"id": range(rows // 2), "user": events.users, "country": "DE"})
        frame["user"] = ("user-" + frame.user.astype(str)).where(frame.user >= 0)
        frame = frame.assign(
            item=np.array(shop.NAMES[events.side])[events.columns], device="mobile"
        )
        frame = frame.assign(amount=events.amounts, at=shop.AT_MS + frame.id)
        frame.to_csv(folder / f"{events.side}.csv", index=False)
        frame.to_parquet(folder / f"{events.side}.parquet")
    return shop.exact_product(*sides, users)


def printed_error(text: str, exact: np.ndarray, most: float) -> float:
    found = pd.read_csv(io.StringIO(text)).pivot(index="a", columns="b", values="value")
    return error_of(found.loc[shop.NAMES["a"], shop.NAMES["b"]].fillna(0), exact, most)


def files() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as name:
        exact, results = _write(Path(name), ROWS, ROWS // shop.EVENTS_PER_USER), {}

        def run(who: str, program: str, *arguments: str) -> None:
            command = [sys.executable, "-c", _TELL_PEAK + program, *arguments]
            results[who] = subprocess.run(command, check=True, capture_output=True, text=True)

        def cost(who: str) -> str:
            return f"{seconds[who]:.1f} s in {int(results[who].stderr.split()[-1]) / 1000:,.0f} MB"

        for kind, title in (("csv", "CSV"), ("parquet", "Parquet")):
            paths = [f"{name}/{side}.{kind}" for side in "ab"]
            asked = _MULTIPLY, "multiply", *paths, "--row=user", "--column=item", "--value=amount"
            work = {
                each: partial(run, each, *asked, *flags) for each, (flags, _) in _METHODS.items()
            }
            work["pandas"] = partial(run, "pandas", _PANDAS, *paths)
            seconds = medians({who: timed(each) for who, each in work.items()}, 7)
            printed_error(results["pandas"].stdout, exact, EXACT)
            for method, (_, most) in _METHODS.items():
                yield Line(
                    f"`multiply`, 1.4 M rows of {title}, `{method}`",
                    cost(method),
                    f"pandas, {cost('pandas')}",
                    seconds["pandas"] / seconds[method],
                    at_least=1,
                    error=printed_error(results[method].stdout, exact, most),
                )
