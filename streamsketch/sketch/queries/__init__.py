"""The queries. Each is one function in a file of its own, and an entry in this table.

The methods of `ProductSketch` and `Client`, the routes and the commands are made from them.
"""

from typing import Any

from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.queries.history import HISTORY
from streamsketch.sketch.queries.product import GRAM, PRODUCT
from streamsketch.sketch.queries.recommend import RECOMMEND
from streamsketch.sketch.queries.regression import REGRESSION
from streamsketch.sketch.queries.svd import SINGULAR_VALUES
from streamsketch.sketch.queries.top import TOP

QUERIES: tuple[Query[..., Any], ...] = (
    PRODUCT,
    TOP,
    RECOMMEND,
    GRAM,
    REGRESSION,
    SINGULAR_VALUES,
    HISTORY,
)

__all__ = [
    "GRAM",
    "HISTORY",
    "PRODUCT",
    "QUERIES",
    "RECOMMEND",
    "REGRESSION",
    "SINGULAR_VALUES",
    "TOP",
]
