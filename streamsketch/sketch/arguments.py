"""Arguments that several queries and `multiply` share. This module loads no numpy, for `--help`."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta
from typing import Annotated, Any, Literal, TypeAlias, TypedDict

from streamsketch.options import Declared, Option, declared

Names: TypeAlias = str | int | Iterable[str | int] | None
RowKey: TypeAlias = str | int | Sequence[str | int] | None
Measure: TypeAlias = Literal[
    "value", "cosine", "correlation", "lift", "jaccard", "rate", "llr", "affinity"
]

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
Duration: TypeAlias = str | timedelta | None
Moment: TypeAlias = str | date | float | None


class Span(TypedDict, total=False):
    """The time that a query is about, if the sketch has a window. Every query takes these."""

    last: Annotated[Duration, Option("Only the latest panes, such as 7d.", "TIME")]
    since: Annotated[Moment, Option("Only from this date or time on.", "WHEN")]
    until: Annotated[Moment, Option("Only before this date or time.", "WHEN")]
    a_last: Annotated[Duration, Option("As last, for A alone.", "TIME")]
    b_last: Annotated[Duration, Option("As last, for B alone.", "TIME")]
    half_life: Annotated[Duration, Option("A pane of this age counts half on each side.", "TIME")]


SPAN_PARAMETERS = [
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
    for name, kind in Span.__annotations__.items()
]


def with_span(function: Callable[..., Any]) -> Callable[..., Any]:
    """Spell out its `**span` for flags, routes and `help`."""
    own = inspect.signature(function)
    named = [each for each in own.parameters.values() if each.kind != each.VAR_KEYWORD]
    vars(function)["__signature__"] = own.replace(parameters=[*named, *SPAN_PARAMETERS])
    return function


def as_text(owner: Callable[..., Any]) -> Iterator[Declared]:
    """What it declares, as a URL or a command line has it: a column's name is always text."""
    kinds: dict[Any, Any] = {Names: list[str] | None, RowKey: list[str] | None, str | int: str}
    kinds |= dict.fromkeys([Duration, Moment], str | None)
    return (each._replace(kind=kinds.get(each.kind, each.kind)) for each in declared(owner))
