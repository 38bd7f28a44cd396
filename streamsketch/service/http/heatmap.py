"""A picture-sized part of the product, however many columns there are."""

import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import IO

import numpy as np

from streamsketch.answers import write_json
from streamsketch.service.views import CutView, main_sides
from streamsketch.sketch.arguments import Measure
from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.queries.search import largest
from streamsketch.sketch.queries.top import top
from streamsketch.sketch.results import part_of

MAX_SIDE = 200
_TOP_PAIRS = 15
# Of a product that is too large to form, only the columns with the largest norms are looked at.
_SEARCHED_COLUMNS = 500


def write_heatmap(
    file: IO[bytes],
    view: CutView,
    filters: tuple[str, str],
    by: Measure,
    limit: int,
    marks: Mapping[str, object],
) -> None:
    sides = main_sides(view.cut.progress)
    indexes, is_gram = [view.pair.columns[side] for side in sides], sides[0] == sides[1]
    a, b = map(_matching, indexes, filters)
    matching = len(a), len(b)
    if len(a) * len(b) > view.max_entries:
        a_squares, b_squares = view.pair.state.factors(*sides).select(a, b).squares()
        a, b = a[largest(a_squares, _SEARCHED_COLUMNS)], b[largest(b_squares, _SEARCHED_COLUMNS)]
    a_names, b_names = (
        index.names_at(at) if len(at) < len(index) else None
        for index, at in zip(indexes, (a, b), strict=True)
    )
    matched = view.estimate(sides, a_names, b_names)
    pairs = top(view, _TOP_PAIRS, by, a=a_names, b=b_names, gram="a" if is_gram else None)
    scores = np.abs(matched.values if by == "value" else matched.cosine)
    if is_gram:
        scores[np.equal.outer(np.array(matched.a_columns, object), matched.b_columns)] = 0
    shown = part_of(
        matched,
        _strongest(scores.max(axis=1, initial=0), limit),
        _strongest(scores.max(axis=0, initial=0), limit),
    )
    extra = {
        "cosine": shown.cosine,
        "entries": list(pairs),
        "matching": matching,
        "searched": matched.values.shape,
    }
    write_json(file, view.marked(replace(shown, notices=pairs.notices)), {**extra, **marks})


def _matching(index: ColumnIndex, text: str) -> Indices:
    if not (wanted := unicodedata.normalize("NFC", text).casefold()):
        return np.arange(len(index))
    return np.flatnonzero([wanted in name.casefold() for name in index.names])


def _strongest(scores: Floats, limit: int) -> Indices:
    return np.argsort(-scores, kind="stable")[:limit]
