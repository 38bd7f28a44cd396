"""The entries of AᵀB, AᵀA or BᵀB."""

from typing import Annotated, Unpack

from streamsketch.options import Option
from streamsketch.sketch.arguments import Cells, Columns, ColumnsOfA, ColumnsOfB, EntryMeasure, Span
from streamsketch.sketch.arrays import SideName
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Estimate
from streamsketch.sketch.updates import chosen_names


def product(
    view: View,
    a: ColumnsOfA = None,
    b: ColumnsOfB = None,
    *,
    measure: EntryMeasure = "value",
    cells: Cells = "sum",
    **span: Unpack[Span],
) -> Estimate:
    """The entries of AᵀB, with standard errors.

    Args:
        a: One or several columns of A, in the order wanted. By default, all.
        b: The same for B.
        measure: "value", "cosine", "correlation", "lift", "jaccard", "rate", "llr" or "affinity".
        cells: "sum", or "present" to read a cell that is not zero as 1, which counts keys.
        **span: With a window: `last="7d"`, or `since` and `until`; `a_last` and `b_last` for one
            side each; `half_life="3d"` to weigh panes by their age.

    Returns:
        An `Estimate` with a row for each of A's columns and a column for each of B's.

    Raises:
        InputError: A column is unknown, or the answer would have too many entries.

    Example:
        >>> sketch.product(a=["clicks", "views"], b="total").values.tolist()
        [[64.0], [20.0]]
    """
    return view.estimate(("a", "b"), a, b, measure, cells)


def gram(
    view: View,
    side: Annotated[SideName, Option("Which matrix.")] = "a",
    columns: Columns = None,
    *,
    measure: EntryMeasure = "value",
    cells: Cells = "sum",
    **span: Unpack[Span],
) -> Estimate:
    """The entries of AᵀA or BᵀB, with standard errors.

    Args:
        side: "a" or "b".
        columns: One or several of that side's columns, in the order wanted. By default, all.
        measure: As for `product`.
        cells: As for `product`.
        **span: As for `product`.

    Returns:
        A square `Estimate`.

    Raises:
        InputError: A column is unknown, or the answer would have too many entries.

    Example:
        >>> sketch.gram("b", "total").values.tolist()
        [[916.0]]
    """
    columns = None if columns is None else chosen_names(columns)
    return view.estimate((side, side), columns, columns, measure, cells)


PRODUCT = Query("product", product, "-b total --fresh > product.csv")
GRAM = Query("gram", gram, "--side b")
