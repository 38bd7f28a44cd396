"""The entries of AᵀB, AᵀA or BᵀB."""

from typing import Annotated

from streamsketch.options import Option
from streamsketch.sketch.arrays import SideName
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.view import Names, View
from streamsketch.sketch.results import Estimate
from streamsketch.sketch.updates import chosen_names

Columns = Annotated[Names, Option("Only this column; repeat it for more.", "NAME", "column")]


def product(
    view: View,
    a: Annotated[Names, Option("Only this column of A; repeat it for more.", "NAME")] = None,
    b: Annotated[Names, Option("Only this column of B; repeat it for more.", "NAME")] = None,
) -> Estimate:
    """The entries of AᵀB, with standard errors.

    Args:
        a: One or several columns of A, in the order wanted. By default, all.
        b: The same for B.

    Returns:
        An `Estimate` with a row for each of A's columns and a column for each of B's.

    Raises:
        InputError: A column is unknown, or the answer would have too many entries.

    Example:
        >>> sketch.product(a=["clicks", "views"], b="total").values.tolist()
        [[64.0], [20.0]]
    """
    return view.product(a, b)


def gram(
    view: View, side: Annotated[SideName, Option("Which matrix.")] = "a", columns: Columns = None
) -> Estimate:
    """The entries of AᵀA or BᵀB, with standard errors.

    Args:
        side: "a" or "b".
        columns: One or several of that side's columns, in the order wanted. By default, all.

    Returns:
        A square `Estimate`.

    Raises:
        InputError: A column is unknown, or the answer would have too many entries.

    Example:
        >>> sketch.gram("b", "total").values.tolist()
        [[916.0]]
    """
    columns = None if columns is None else chosen_names(columns)
    return view.estimate((side, side), columns, columns)


PRODUCT = Query("product", product, "-b total --fresh > product.csv")
GRAM = Query("gram", gram, "--side b")
