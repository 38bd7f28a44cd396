"""Describing a setting or a query's argument where it is declared, for flags and routes."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Option:
    """Goes in `Annotated`. `name` is the flag's and the route's name for it, if that differs.

    In the name and the help of a side's setting, {} stands for the side.
    """

    help: str
    metavar: str | None = None
    name: str | None = None
    lowest: int | None = None
    highest: int | None = None
    commands: tuple[str, ...] = ("serve", "worker", "multiply")
    # A row key's fields may repeat or be empty, which the names of columns may not.
    is_row_key: bool = False


class Declared(NamedTuple):
    name: str
    kind: Any
    default: Any  # `inspect.Parameter.empty` if it is required
    option: Option


def declared(owner: Callable[..., Any]) -> Iterator[Declared]:
    """The arguments of a function, or the fields of a class, that have an `Option`."""
    for name, each in inspect.signature(owner).parameters.items():
        for option in getattr(each.annotation, "__metadata__", ()):
            yield Declared(name, each.annotation.__origin__, each.default, option)
