"""What `multiply` asks of its sketch: the whole product, or the top pairs."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from streamsketch.cli.options import query_flag
from streamsketch.cli.output import tell
from streamsketch.errors import UsageError
from streamsketch.instants import Instants
from streamsketch.sketch import arguments
from streamsketch.sketch.spec import DEFAULT_MAX_COLUMNS

if TYPE_CHECKING:
    from streamsketch.library import ProductSketch
    from streamsketch.sketch.top_stream import Writable

_WIDE_PAIRS = 100
_ONLY_OF_TOP = {"k", "by", "per_column", "min_keys", "sure"}


@dataclass
class _Flags:
    k: arguments.Count
    by: arguments.Ranking
    a: arguments.ColumnsOfA
    b: arguments.ColumnsOfB
    gram: arguments.GramSide
    per_column: arguments.PerColumn
    cells: arguments.Cells
    min_keys: arguments.MinKeys
    sure: arguments.Sure
    measure: arguments.EntryMeasure


def question_flags() -> list[inspect.Parameter]:
    declared = *arguments.as_text(_Flags), *arguments.as_text(arguments.with_span(lambda: None))
    optional = (each._replace(kind=each.kind | None, default=None) for each in declared)
    return list(map(query_flag, optional))


class FileQuestion:
    def __init__(self, flags: Mapping[str, Any], has_b: bool, instants: Instants) -> None:
        """`instants` reads since and until, as it does the first file's times."""
        asked = {each.name: flags[each.name] for each in fields(_Flags)}
        self._span = {name: flags[name] for name in arguments.Span.__annotations__}
        for name in filter(self._span.get, ("since", "until")):
            self._span[name] = instants.canonical(self._span[name].strip())
        self._given = {name: value for name, value in asked.items() if value not in (None, [])}
        if not has_b and self._given.setdefault("gram", "a") != "a":
            raise UsageError("--gram b needs a second file")
        self._ranks = bool(self._given.keys() & _ONLY_OF_TOP)
        self._ranks |= bool(self._given.keys() & {"a", "b"}) and "measure" not in self._given
        if self._ranks and "measure" in self._given:
            raise UsageError("--measure is for the whole product; rank pairs with --by")

    def try_on(self, empty: "ProductSketch") -> None:
        """So that a question that the method refuses costs no long read."""
        self._ask(empty, self._given | {"a": None, "b": None}, self._ranks)

    def answer(self, sketch: "ProductSketch") -> "Writable":
        given, ranks = dict(self._given), self._ranks
        height, width = (
            len(given.get(name) or getattr(sketch, given.get("gram", name)).columns)
            for name in "ab"
        )
        if not ranks and sketch.memory and height * width > DEFAULT_MAX_COLUMNS**2:
            tell(
                f"the product has {height:,} × {width:,} entries, so these are the strongest "
                f"{_WIDE_PAIRS}; choose others with -k, --by, -a or --per-column"
            )
            given["k"], given["by"], ranks = _WIDE_PAIRS, given.pop("measure", "value"), True
        return self._ask(sketch, given, ranks)

    def _ask(self, sketch: "ProductSketch", given: dict[str, Any], ranks: bool) -> "Writable":
        from streamsketch.library import pair_of
        from streamsketch.sketch.queries import TOP
        from streamsketch.sketch.queries.view import View

        if ranks:
            return TOP.stream(View(pair_of(sketch).cut()), **given, **self._span)
        view, side = View(pair_of(sketch).cut()).over(self._span), given.get("gram")
        chosen = given.get("a"), given.get("b"), given.get("measure", "value")
        sides: Any = (side, side) if side else ("a", "b")
        return view.marked(view.estimate(sides, *chosen, given.get("cells", "sum")))
