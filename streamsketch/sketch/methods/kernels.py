"""Whether the compiled kernels of the `fast` extra are in use. numpy's are the reference."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from streamsketch.sketch.spec import one_of

# Loading numba takes half a second and 100 MB, which smaller calls would never earn back.
_LEAST_CELLS = 1 << 14
_CELLS_PER_THREAD = 1 << 20
_worth_loading = ContextVar("worth_loading", default=True)


@cache
def name() -> str:
    """Numba if it is installed, unless STREAMSKETCH_KERNELS says "numpy"."""
    wanted = os.getenv("STREAMSKETCH_KERNELS") or "numba"
    one_of("STREAMSKETCH_KERNELS", wanted, ("numba", "numpy"))
    return "numba" if wanted == "numba" and find_spec("numba") else "numpy"


def threads_for(cells: int, most: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(most, cores or 1, cells // _CELLS_PER_THREAD))


def compiled_for(cells: int) -> ModuleType | None:
    return _load() if cells >= _LEAST_CELLS and name() == "numba" and _worth_loading.get() else None


@contextmanager
def uncompiled() -> Iterator[None]:
    """For work whose cells come far more slowly than numpy adds them."""
    token = _worth_loading.set(False)
    try:
        yield
    finally:
        _worth_loading.reset(token)


@cache
def _load() -> ModuleType | None:
    try:
        return import_module("streamsketch.sketch.methods.compiled")
    except ImportError as error:  # numba lags behind numpy's releases
        warnings.warn(f"using numpy's kernels, as numba does not load: {error}", stacklevel=2)
        return None
