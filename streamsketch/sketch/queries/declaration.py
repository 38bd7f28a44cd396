"""`Query`: a function whose signature declares a question's arguments, limits and result."""

import inspect
from collections.abc import Callable, Iterable
from typing import (
    Any,
    Concatenate,
    Generic,
    Literal,
    ParamSpec,
    TypeVar,
    cast,
    get_args,
    get_origin,
    overload,
)

from streamsketch.errors import UsageError, show
from streamsketch.options import declared
from streamsketch.sketch.arguments import Span, as_text, with_span
from streamsketch.sketch.queries.view import View
from streamsketch.sketch.results import Result, Top
from streamsketch.sketch.spec import one_of, whole_number
from streamsketch.sketch.top_stream import TopStream, Writable

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer", bound=Result)
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Query(Generic[Arguments, Answer]):
    """`name` is the route's and the command's. `example` is flags for the command's help.

    The function declares `**span`, and gets a view of that span of time in its place. If it
    returns a `TopStream`, the query's result is a `Top`.
    `checked` refuses or tidies the arguments of a call, before a client sends them too.
    """

    @overload
    def __init__(
        self: "Query[Arguments, Top]",
        name: str,
        function: Callable[Concatenate[View, Arguments], TopStream],
        example: str,
        checked: Callable[[dict[str, Any]], dict[str, Any]] = ...,
    ) -> None: ...
    @overload
    def __init__(
        self,
        name: str,
        function: Callable[Concatenate[View, Arguments], Answer],
        example: str,
        checked: Callable[[dict[str, Any]], dict[str, Any]] = ...,
    ) -> None: ...
    def __init__(
        self,
        name: str,
        function: Callable[..., Writable],
        example: str,
        checked: Callable[[dict[str, Any]], dict[str, Any]] = dict,
    ) -> None:
        self.name, self.example, self._function = name, example, function
        self._checked = checked
        with_span(function)
        self.method_name = function.__name__
        self.summary = str(inspect.getdoc(function)).partition("\n")[0]
        self.arguments = list(as_text(function))
        self._signature = inspect.signature(function)
        if self._signature.return_annotation is TopStream:
            self._signature = self._signature.replace(return_annotation=Top)
        self.result: type[Answer] = self._signature.return_annotation

    def given(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        """The arguments of one call by name, once they are known to be within their limits."""
        given = self._signature.bind(None, *arguments, **keywords).arguments
        del given["view"]
        for name, kind, _, option in (each for each in self.arguments if each.name in given):
            if option.lowest is not None and option.highest is not None:
                given[name] = whole_number(name, given[name], option.lowest, option.highest)
            elif kind is bool and given[name] not in (True, False):
                raise UsageError(f"{name} must be True or False, not {show(given[name])}")
            elif given[name] is not None and type(None) in get_args(kind):
                kind = get_args(kind)[0]
            if get_origin(kind) is Literal:
                one_of(name, given[name], get_args(kind))
        return self._checked(given)

    def ask(self, view: View, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Answer:
        found = self.stream(view, *arguments, **named)
        return cast(Answer, found.collect() if isinstance(found, TopStream) else found)

    def stream(self, view: View, /, *arguments: Any, **named: Any) -> Writable:
        """As `ask`, for a writer. Wrong arguments are refused now, and entries may come later."""
        given = self.given(*arguments, **named)
        view = view.over({name: given.pop(name, None) for name in Span.__annotations__})
        return view.marked(self._function(view, **given))

    def describe(self, method: _Method, more: Iterable[inspect.Parameter] = ()) -> _Method:
        """Give a method this query's name, docstring and signature, for `help`."""
        plain = {each.name: each.kind for each in declared(self._function)}
        first, *rest = self._signature.parameters.values()
        own = first.replace(name="self", annotation=first.empty)
        parameters = [own, *(each.replace(annotation=plain[each.name]) for each in rest), *more]
        method.__name__ = method.__qualname__ = self.method_name
        method.__doc__ = self._function.__doc__
        vars(method)["__signature__"] = self._signature.replace(parameters=parameters)
        return method
