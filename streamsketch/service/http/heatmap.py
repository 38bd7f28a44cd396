"""A picture-sized part of the product, however many columns there are."""

import unicodedata
from collections.abc import Mapping
from typing import IO

import numpy as np

from streamsketch.answers import write_json
from streamsketch.sketch.arrays import Floats, Indices
from streamsketch.sketch.queries.top import largest_entries
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import part_of

MAX_SIDE = 200
_TOP_PAIRS = 15


def write_heatmap(
    file: IO[bytes],
    view: View,
    filters: tuple[str, str],
    by: str,
    limit: int,
    marks: Mapping[str, object],
) -> None:
    a, b = view.pair.columns.values()
    matched = view.product(_matching(a.names, filters[0]), _matching(b.names, filters[1]))
    scores = np.abs(matched.values if by == "value" else matched.cosine)
    shown = part_of(
        matched,
        _strongest(scores.max(axis=1, initial=0), limit),
        _strongest(scores.max(axis=0, initial=0), limit),
    )
    extra = {
        "cosine": shown.cosine,
        "entries": largest_entries([matched], _TOP_PAIRS, by),
        "matching": matched.values.shape,
    }
    write_json(file, shown, {**extra, **marks})


def _matching(names: list[str], text: str) -> list[str] | None:
    wanted = unicodedata.normalize("NFC", text).casefold()
    return [name for name in names if wanted in name.casefold()] if wanted else None


def _strongest(scores: Floats, limit: int) -> Indices:
    return np.argsort(-scores, kind="stable")[:limit]
