"""Whether the linear methods and the reader of records use their kernels, or numpy's loops.

The adaptive method has only kernels.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType

from streamsketch.sketch.spec import one_of

# Loading numba takes half a second and 100 MB, which smaller calls would never earn back.
_LEAST_CELLS = 1 << 14
_CELLS_PER_THREAD = 1 << 20
_MODULE = "streamsketch.sketch.methods.compiled"
_worth_loading = ContextVar("worth_loading", default=True)


@cache
def name() -> str:
    """Numba, unless STREAMSKETCH_KERNELS says "numpy"."""
    wanted = os.getenv("STREAMSKETCH_KERNELS") or "numba"
    one_of("STREAMSKETCH_KERNELS", wanted, ("numba", "numpy"))
    return wanted


def threads_for(cells: int, most: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(most, cores or 1, cells // _CELLS_PER_THREAD))


def compiled_for(cells: int) -> ModuleType | None:
    """The linear methods' kernels, if so many cells are worth them."""
    return load() if cells >= _LEAST_CELLS and _worth_loading.get() else None


def are_used_for_cells(count: int) -> bool:
    """Once they are loaded, they serve any number of cells, and give the same bits as numpy."""
    return compiled_for(_LEAST_CELLS if _MODULE in sys.modules else count) is not None


def load() -> ModuleType | None:
    return import_module(_MODULE) if name() == "numba" else None


@contextmanager
def uncompiled() -> Iterator[None]:
    """For work whose cells come far more slowly than numpy adds them."""
    token = _worth_loading.set(False)
    try:
        yield
    finally:
        _worth_loading.reset(token)
