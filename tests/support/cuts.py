"""Asking a cut what a `ProductSketch` would be asked."""

from functools import partial
from types import SimpleNamespace

from streamsketch.sketch.queries import QUERIES
from streamsketch.sketch.queries.view import View


def asking(cut):
    return SimpleNamespace(**{each.method_name: partial(each.ask, View(cut)) for each in QUERIES})
