"""Whether messages are read with compiled loops. Only then may their modules be imported."""

import sys

from streamsketch.sketch.methods import kernels


def in_use() -> bool:
    """Reading goes on for long, so even a short fetch is worth loading them."""
    return kernels.compiled_for(sys.maxsize) is not None
