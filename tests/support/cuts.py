"""Asking a cut what a `ProductSketch` would be asked."""

import io
from functools import partial
from types import SimpleNamespace

from streamsketch.sketch.queries import QUERIES
from streamsketch.sketch.queries.view import View
from streamsketch.storage import snapshot


def reopened(cut):
    """A pair that holds what the cut does, as after a restart."""
    file = io.BytesIO()
    snapshot.write(file, cut)
    return snapshot.read(file, "the cut")[0]


def asking(cut):
    return SimpleNamespace(**{each.method_name: partial(each.ask, View(cut)) for each in QUERIES})
