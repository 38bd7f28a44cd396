"""This version's `add`, beside earlier releases, installed from the repository's history."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial

from benchmarks.checks import ESTIMATED, EXACT, error_of
from benchmarks.measure import Line, medians, per_second
from tests.support.tools import ROOT, environment

FIRST, SECOND = "b23c726", "fb8333c"
_ADDING = ROOT / "benchmarks/peers/adding.py"


@cache
def installed(commit: str | None) -> dict[str, str]:
    """The variables that make a process use that release, with the same dependencies as ours."""
    if commit is None:
        return {}
    folder = ROOT / ".venv/releases" / commit
    if not folder.exists():
        source = f"git+file://localhost{ROOT}@{commit}"
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--no-deps", "--target", folder, source], check=True)
    variables = {"PYTHONPATH": str(folder)}
    found = _output(variables, "-c", "import streamsketch; print(streamsketch.__file__)")
    assert found.startswith(str(folder)), found
    return variables


def _output(variables: dict[str, str], *arguments: object) -> str:
    with tempfile.TemporaryDirectory() as elsewhere:
        command = [sys.executable, *map(str, arguments)]
        options = {"env": environment(**variables), "cwd": elsewhere, "timeout": 600}
        return subprocess.run(
            command, check=True, stdout=subprocess.PIPE, **options
        ).stdout.decode()


def _beside(work: str, commit: str, target: float, *arguments: object, exact: bool = False) -> Line:
    errors = {}

    def rate(release: str | None) -> float:
        answer = json.loads(_output(installed(release), _ADDING, *arguments))
        assert answer["is_exact"] == exact
        errors[release] = error_of(answer["found"], answer["exact"], EXACT if exact else ESTIMATED)
        return answer["rate"]

    ours, theirs = medians({each: partial(rate, each) for each in (None, commit)}, 3).values()
    beside = f"{commit}, {per_second(theirs)}"
    return Line(work, per_second(ours), beside, ours / theirs, target, error=errors[None])


def adaptive_cells() -> Iterator[Line]:
    yield _beside("`add`, `adaptive`, exact in 256MB", SECOND, 5, "adaptive", "256MB", exact=True)
    yield _beside("`add`, `adaptive`, full at 32MB", SECOND, 5, "adaptive", "32MB")


def linear_cells() -> Iterator[Line]:
    for size, width in ((4096, 64), (4096, 256), (16384, 1000)):
        yield _beside(
            f"`add`, `countsketch`, {size:,} × {width:,}", FIRST, 1, "sparse", size, width
        )
    yield _beside("`add_rows`, `countsketch`, 1 M × 256", FIRST, 1, "dense")
