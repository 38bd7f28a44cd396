"""Taking turns, and the lines of the table."""

import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

_WORTH_TELLING_SECONDS = 3
_Name = TypeVar("_Name")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Line:
    work: str
    measured: str
    beside: str
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    error: float | None = None

    def __str__(self) -> str:
        ratio, target = "" if self.ratio is None else f"{self.ratio:.2f}", ""
        if self.ratio is not None and self.at_least is not None:
            target = f"≥ {self.at_least:g}" + (
                "" if self.ratio >= self.at_least else ", **missed**"
            )
        if self.ratio is not None and self.at_most is not None:
            target = f"≤ {self.at_most:g}" + ("" if self.ratio <= self.at_most else ", **missed**")
        error = "" if self.error is None else f"{self.error:.1%}" if self.error > 1e-6 else "none"
        return f"| {self.work} | {self.measured} | {error} | {self.beside} | {ratio} | {target} |"


def medians(runs: Mapping[_Name, Callable[[], float]], rounds: int) -> dict[_Name, float]:
    """In turns, so that a busy spell of the machine falls on all alike."""
    results: dict[_Name, list[float]] = {name: [] for name in runs}
    for _ in range(int(os.getenv("ROUNDS") or rounds)):
        for name, run in runs.items():
            started = time.perf_counter()
            results[name].append(run())
            if (took := time.perf_counter() - started) > _WORTH_TELLING_SECONDS:
                print(f"  {name}: {results[name][-1]:,.1f} in {took:.0f} s", file=sys.stderr)
    return {name: statistics.median(found) for name, found in results.items()}


def timed(work: Callable[[], object]) -> Callable[[], float]:
    def run() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return run


def alone(work: Callable[..., _Result], *arguments: object) -> _Result:
    """In a new process, whose memory and garbage are its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def per_second(rate: float, unit: str = "") -> str:
    if rate < 1e6:
        return f"{rate / 1e3:.0f} k{unit}/s"
    return f"{rate / 1e6:,.{int(rate < 1e7)}f} M{unit}/s"


def peak_bytes(pid: int | str = "self") -> int:
    return _from_status(pid, "VmHWM:")


def resident_bytes(pid: int) -> int:
    return _from_status(pid, "VmRSS:")


def _from_status(pid: int | str, field: str) -> int:
    """Linux only."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split(field)[1].split()[0])
