"""Flags that are made from declarations. One that is left out is None, so a config can set it."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, cast, get_args

import typer

from streamsketch.cli.output import BINARY_FORMATS
from streamsketch.errors import UsageError
from streamsketch.options import Declared, declared
from streamsketch.service.settings import TABLES, ServiceSettings
from streamsketch.sketch.spec import Settings

Command = TypeVar("Command", bound=Callable[..., None])


def _refuse_binary_in_a_terminal(asked: str | None) -> str | None:
    """Before any work is done."""
    if asked in BINARY_FORMATS and sys.stdout.isatty():
        raise UsageError(
            f"{asked} is not text; send it to a file or a pipe, as in > answer.{asked}"
        )
    return asked


_FORMAT_FLAG = typer.Option(
    "--format",
    envvar="STREAMSKETCH_FORMAT",
    help="By default a table in a terminal, else CSV.",
    callback=_refuse_binary_in_a_terminal,
)
Format = Annotated[Literal["table", "csv", "json", "parquet", "arrow"] | None, _FORMAT_FLAG]
TextFormat = Annotated[Literal["table", "csv", "json"] | None, _FORMAT_FLAG]
Config = Annotated[
    Path | None,
    typer.Argument(metavar="[CONFIG]", envvar="STREAMSKETCH_CONFIG", help="A TOML file."),
]


def flag(name: str, kind: Any, option: Any, default: Any = None) -> inspect.Parameter:
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=default, annotation=Annotated[kind, option])


def with_flags(added: Iterable[inspect.Parameter]) -> Callable[[Command], Command]:
    """Show these parameters to typer. The command gets them in its `**flags`."""

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        named = [e.replace(kind=e.KEYWORD_ONLY) for e in own if e.kind != e.VAR_KEYWORD]
        parameters = sorted([*added, *named], key=lambda each: each.default is not each.empty)
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _settings() -> Iterator[tuple[str, str, Declared]]:
    """Each setting that has a flag: the flag's name, and its dotted key in the config."""
    for table, owner in (*TABLES.items(), ("", Settings), ("", ServiceSettings)):
        for each in declared(cast(type, owner)):
            name = (each.option.name or each.name).format(table)
            yield name, f"{table}.{each.name}".lstrip("."), each


def setting_flags(command: str) -> Iterator[inspect.Parameter]:
    for name, key, (_, kind, default, about) in _settings():
        if command in about.commands:
            option = typer.Option(
                f"--{name.replace('_', '-')}",
                envvar=f"STREAMSKETCH_{name.upper()}",
                help=about.help.format(key[0].upper())
                + ("" if default is None or kind is bool else f" Default: {default}."),
                metavar=about.metavar,
            )
            yield flag(name, (str if str in get_args(kind) else kind) | None, option)


def given_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """By their dotted keys in the config."""
    return {key: flags[name] for name, key, _ in _settings() if flags.get(name) is not None}


def query_flag(argument: Declared) -> inspect.Parameter:
    name, about = (argument.option.name or argument.name).replace("_", "-"), argument.option
    spellings = [f"-{name}"] * (len(name) == 1) + [f"--{name}"]
    option = typer.Option(*spellings, help=about.help, metavar=about.metavar, case_sensitive=False)
    return flag(argument.name, argument.kind, option, argument.default)
