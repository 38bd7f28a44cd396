"""The strongest pairs of columns."""

from typing import Unpack

import numpy as np

from streamsketch.errors import InputError
from streamsketch.sketch.arguments import (
    Cells,
    ColumnsOfA,
    ColumnsOfB,
    Count,
    GramSide,
    MinKeys,
    PerColumn,
    Ranking,
    Span,
    Sure,
)
from streamsketch.sketch.arrays import Floats, Indices, SideName
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.measures import SCORERS
from streamsketch.sketch.queries.question import Question, require_rows
from streamsketch.sketch.queries.search import Found, Search
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Entry, Top

_ENTRIES_AT_ONCE = 1 << 16
_FEW_KEYS, _MANY_KEYS = 5, 1000


def top(
    view: View,
    k: Count = 20,
    by: Ranking = "value",
    *,
    a: ColumnsOfA = None,
    b: ColumnsOfB = None,
    gram: GramSide = None,
    per_column: PerColumn = False,
    cells: Cells = "sum",
    min_keys: MinKeys = 0,
    sure: Sure = False,
    **span: Unpack[Span],
) -> Top:
    """The strongest pairs: what goes with what.

    Args:
        k: How many, from 1 to 100,000.
        by: "value", "cosine" or "correlation", by magnitude; "lift", "jaccard", "rate", "llr" or
            "affinity", from the highest.
        a: Only these columns of A. So `top(10, a="milk")` is what goes with milk.
        b: Only these columns of B.
        gram: "a" for AᵀA or "b" for BᵀB: each pair once, and no column with itself. `a` then names
            the given columns, and `b` their possible partners. By "rate", a pair has two orders.
        per_column: The best `k` of every column of A, among those whose value with it is not zero.
        cells: "sum", or "present" to read a cell that is not zero as 1, which counts keys.
        min_keys: Leave out pairs that fewer keys share. Past the memory, that count is estimated.
        sure: Only pairs that noise does not explain, allowing for how many were searched. They are
            ranked by the cautious end of their intervals.
        **span: As for `product`.

    Returns:
        A `Top`: a list of `Entry`, the strongest first, and with `per_column` grouped by column.

    Raises:
        InputError: A column is unknown, or the question needs whole rows and the method is linear.

    Example:
        >>> [(entry.a, entry.b, entry.value) for entry in sketch.top(1)]
        [('clicks', 'total', 64.0)]
    """
    sides: tuple[SideName, SideName] = (gram, gram) if gram else ("a", "b")
    question = view.question(sides, a, b, cells)
    if min_keys:
        require_rows(view.cut.method, "min_keys")
    height, width = question.factors.shape
    if per_column and height * min(k, width) > view.max_entries // 2:
        raise InputError(
            f"{min(k, width):,} partners for each of {height:,} columns are above the limit of "
            f"{view.max_entries // 2:,} entries; lower k, or name the columns that you need",
            "too_large",
        )
    search = Search(question.for_measure(by), by, k, per_column, min_keys, sure)
    found = search.run()
    (left, i), (right, j) = (np.unique(each, return_inverse=True) for each in found[:2])
    winners = question.select(left, right)
    figures, unsure = _figures(winners, search, found._replace(left=i, right=j))
    names = [
        view.cut.columns[s].names_at(at) for s, at in zip(sides, winners.positions, strict=True)
    ]
    keys = _name_ranks(names[1])[j], _name_ranks(names[0])[i], -found.strengths
    order = np.lexsort((*keys, keys[1]) if per_column else keys)
    result = Top()
    for part in (order[n : n + _ENTRIES_AT_ONCE] for n in range(0, len(order), _ENTRIES_AT_ONCE)):
        pairs = (
            map(own.__getitem__, at[part].tolist()) for own, at in zip(names, (i, j), strict=True)
        )
        result += map(Entry, *pairs, *(each[part].tolist() for each in figures))
    result.exact, result.by, result.notices = question.factors.exact, by, view.empty_notices(sides)
    if 2 * unsure > len(result):
        result.notices += (
            f"noise can explain {unsure:,} of these {len(result):,} pairs; ask with sure to leave "
            f"such pairs out, or {view.remedy}",
        )
    may_be_rare = SCORERS[by].favours_rare_pairs and not min_keys
    if may_be_rare and (rare := _rare_pairs(winners, i, j)) > len(result) / 2:
        result.notices += (
            f"{rare:,} of these {len(result):,} pairs share fewer than {_FEW_KEYS} keys, so their "
            f"{by} may be chance; leave such pairs out with min_keys, as in --min-keys 20",
        )
    return result


def _rare_pairs(winners: Question, left: Indices, right: Indices) -> int:
    """None among few keys, where every pair is rare."""
    if not len(left) or winners.factors.keys()[0] < _MANY_KEYS:
        return 0
    shared = winners.present("lift").factors.values_at(left, right)
    return int(np.sum((shared > 0) & (shared < _FEW_KEYS)))


def _figures(winners: Question, search: Search, found: Found) -> tuple[list[Floats], int]:
    """The numbers of each `Entry`, and how many pairs noise can explain."""
    at, scored = (found.left, found.right), winners.for_measure(search.by)
    scored_variances = scored.factors.variances_at(*at) + scored.rounding_at(*at)
    values, variances = found.values, scored_variances
    if scored is not winners:
        values = winners.factors.values_at(*at)
        variances = winners.factors.variances_at(*at) + winners.rounding_at(*at)
    scorer, unsure = scored.scorer(search.by), 0
    errors = scorer.variances(found.values, scored_variances, *at)
    if not (search.sure or scored.factors.exact):
        noise = np.sqrt(scored.factors.noise_at(*at))
        unsure = int(np.sum(np.abs(found.values) < search.errors_for_sure * noise))
    cosines, scores = winners.scorer("cosine").scores(values, *at), scorer.scores(found.values, *at)
    return [values, np.sqrt(variances), cosines, scores, np.sqrt(errors)], unsure


def _name_ranks(names: list[str]) -> Indices:
    return np.argsort(sorted(range(len(names)), key=names.__getitem__))


TOP = Query("top", top, "-k 5 -a milk --by lift --sure")
