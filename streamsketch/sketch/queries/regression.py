"""Sketch and solve: the x that minimises ‖Xx − y‖² + λ‖x‖² for the factors X and y.

With M = (XᵀX + λI)⁺ and r the exact fit's residual, x is off by M times the error of the sketched
product Aᵀr. So a coefficient has the variance of one entry of a product: a column of XM against r.
"""

import math
from numbers import Real
from typing import Annotated

import numpy as np

from streamsketch.errors import InputError, UsageError, show
from streamsketch.options import Option
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.product import Columns
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Regression

MAX_REGRESSORS = 4096


def regress(
    view: View,
    target: Annotated[str | int, Option("The column of B to explain.", "NAME")],
    ridge: Annotated[float, Option("The penalty on ‖x‖².", "X")] = 0,
    columns: Columns = None,
) -> Regression:
    """Least squares of one column of B on the columns of A.

    It minimises ‖Ax − b‖² + `ridge`·‖x‖² over all keys, so a missing label counts as 0.

    Args:
        target: The column of B.
        ridge: The penalty, 0 or more.
        columns: The columns of A to use. By default, all.

    Returns:
        A `Regression`. Its standard errors measure the distance from the exact fit.

    Raises:
        InputError: A column is unknown, or the sketch has too few rows for so many columns.

    Example:
        >>> sketch.regress("total", columns="clicks").coefficients.round(6).tolist()
        [12.8]
    """
    (names, left), (label, right) = view.choose("a", columns), view.choose("b", [target])
    factors, width = view.pair.state.factors("a", "b").select(left, right), len(names)
    if isinstance(ridge, bool) or not isinstance(ridge, Real) or not 0 <= float(ridge) < math.inf:
        raise UsageError(f"ridge must be a finite number, 0 or more, not {show(ridge)}")
    if not 0 < width <= MAX_REGRESSORS:
        raise InputError(f"a regression takes 1 to {MAX_REGRESSORS:,} columns of A, not {width:,}")
    # From here on the squared residual is expected within 1 + 2·width/rows of the best.
    if (rows := factors.informing_rows()) is not None and rows < 2 * width + 2:
        raise InputError(
            f"a regression on {width:,} columns needs a sketch of at least {2 * width + 2:,} rows, "
            f"and this has {rows:,}; raise {view.pair.state.sized_by}, or name fewer columns"
        )
    coefficients, variances, rank, residual = factors.fit(float(ridge))
    # The fit absorbs `rank` of the rows' worth of residual, unless nothing was left out.
    inflation = 1 if rows is None else rows / (rows - rank)
    stderr, norm = np.sqrt(inflation * np.maximum(variances, 0)), math.sqrt(inflation * residual)
    marks = view.pair.offsets, factors.exact
    return Regression(label[0], names, coefficients, stderr, rank, norm, *marks)


REGRESSION = Query("regression", regress, "--target total")
