"""Arguments that several queries and `multiply` share. This module loads no numpy, for `--help`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, Literal, TypeAlias

from streamsketch.options import Declared, Option, declared

Names: TypeAlias = str | int | Iterable[str | int] | None
Measure: TypeAlias = Literal["value", "cosine", "correlation", "lift", "jaccard"]

Columns = Annotated[Names, Option("Only this column; repeat it for more.", "NAME", "column")]
ColumnsOfA = Annotated[Names, Option("Only this column of A; repeat it for more.", "NAME")]
ColumnsOfB = Annotated[Names, Option("Only this column of B; repeat it for more.", "NAME")]
Cells = Annotated[Literal["sum", "present"], Option("With present, entries count keys.")]
EntryMeasure = Annotated[Measure, Option("What each entry is.")]
Count = Annotated[int, Option("How many pairs.", "N", lowest=1, highest=100_000)]
Ranking = Annotated[Measure, Option("What to rank pairs by.")]
GramSide = Annotated[Literal["a", "b"] | None, Option("Pair this side's columns with each other.")]
PerColumn = Annotated[bool, Option("The best k partners of every column.")]
MinKeys = Annotated[
    int, Option("Only pairs that so many keys share.", "N", lowest=0, highest=2**53)
]
Sure = Annotated[bool, Option("Only pairs that noise does not explain.")]


def as_text(owner: Callable[..., Any]) -> Iterator[Declared]:
    """What it declares, as a URL or a command line has it: a column's name is always text."""
    kinds: dict[Any, Any] = {Names: list[str] | None, str | int: str}
    return (each._replace(kind=kinds.get(each.kind, each.kind)) for each in declared(owner))
