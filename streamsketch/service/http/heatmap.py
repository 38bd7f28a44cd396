"""A picture-sized part of the product, however many columns there are."""

import unicodedata
from collections.abc import Mapping
from typing import IO

import numpy as np

from streamsketch.answers import write_json
from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.queries.top import largest, largest_entries
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import part_of

MAX_SIDE = 200
_TOP_PAIRS = 15
# Of a product that is too large to form, only the columns with the largest norms are looked at.
_SEARCHED_COLUMNS = 500


def write_heatmap(
    file: IO[bytes],
    view: View,
    filters: tuple[str, str],
    by: str,
    limit: int,
    marks: Mapping[str, object],
) -> None:
    a, b = map(_matching, view.pair.columns.values(), filters)
    matching = len(a), len(b)
    if len(a) * len(b) > view.max_entries:
        a_squares, b_squares = view.pair.state.factors("a", "b").select(a, b).squares()
        a, b = a[largest(a_squares, _SEARCHED_COLUMNS)], b[largest(b_squares, _SEARCHED_COLUMNS)]
    matched = view.product(
        *(
            index.names_at(at) if len(at) < len(index) else None
            for index, at in zip(view.pair.columns.values(), (a, b), strict=True)
        )
    )
    scores = np.abs(matched.values if by == "value" else matched.cosine)
    shown = part_of(
        matched,
        _strongest(scores.max(axis=1, initial=0), limit),
        _strongest(scores.max(axis=0, initial=0), limit),
    )
    extra = {
        "cosine": shown.cosine,
        "entries": largest_entries(matched, _TOP_PAIRS, by),
        "matching": matching,
        "searched": matched.values.shape,
    }
    write_json(file, shown, {**extra, **marks})


def _matching(index: ColumnIndex, text: str) -> Indices:
    if not (wanted := unicodedata.normalize("NFC", text).casefold()):
        return np.arange(len(index))
    return np.flatnonzero([wanted in name.casefold() for name in index.names])


def _strongest(scores: Floats, limit: int) -> Indices:
    return np.argsort(-scores, kind="stable")[:limit]
