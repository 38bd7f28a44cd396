"""`streamsketch query`"""

import inspect
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from streamsketch.answers import Table, as_table
from streamsketch.cli import options
from streamsketch.cli.output import chosen_format, complain, print_result, print_rows
from streamsketch.client import DEFAULT_URL, Client
from streamsketch.errors import ServiceError, StaleAnswerWarning, UsageError
from streamsketch.library import ProductSketch
from streamsketch.sketch.queries import QUERIES
from streamsketch.sketch.queries.declaration import Query
from streamsketch.sketch.results import Regression
from streamsketch.storage import snapshot, summary

app = typer.Typer(rich_markup_mode=None)


@dataclass(kw_only=True)
class _Source:
    """Whom to ask. Each field is a flag of every command."""

    url: Annotated[
        str | None,
        typer.Option(metavar="URL", help=f"By default STREAMSKETCH_URL, or {DEFAULT_URL}."),
    ] = None
    snapshot: Annotated[Path | None, typer.Option(metavar="FILE", help="Ask a saved sketch.")] = (
        None
    )
    fresh: Annotated[bool, typer.Option("--fresh", help="First apply all that is published.")] = (
        False
    )
    timeout: Annotated[float, typer.Option(metavar="S", help="How long --fresh may wait.")] = 30

    def __post_init__(self) -> None:
        if self.snapshot and (self.url or self.fresh):
            raise UsageError(f"--snapshot cannot go with {'--url' if self.url else '--fresh'}")

    def ask(self, query: str, **arguments: object) -> Any:
        """A sketch and a client have the same queries."""
        if self.snapshot:
            return getattr(ProductSketch.load(self.snapshot), query)(**arguments)
        url = self.url or os.getenv("STREAMSKETCH_URL") or DEFAULT_URL
        with (
            Client(url, timeout=self.timeout) as client,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            answer = getattr(client, query)(**arguments, fresh=self.fresh)
            told = [
                str(warning.message) for warning in caught if warning.category is StaleAnswerWarning
            ]
            cause = client.status()["error"] if told else None
        for warning in told:
            complain("warning", f"{warning}: {cause}" if cause else warning)
        return answer


_SOURCE_FLAGS = inspect.signature(_Source).parameters


def _add_command(query: Query[..., Any]) -> None:
    example = f"\b\nExample:\n  streamsketch query {query.name} {query.example}"

    @app.command(query.name, help=f"{query.summary}\n\n{example}")
    @options.with_flags([*map(options.query_flag, query.arguments), *_SOURCE_FLAGS.values()])
    def command(output_format: options.Format = None, **flags: Any) -> None:
        source = _Source(**{name: flags.pop(name) for name in _SOURCE_FLAGS})
        found = source.ask(query.method_name, **flags)
        if isinstance(found, Regression) and (rank := found.rank) < len(found.columns):
            complain("warning", f"A has rank {rank}, so these are the smallest of many best fits")
        print_result(found, output_format)
        if (
            found.rejected
            and not next(iter(as_table(found).rows), None)
            and not (flags.get("sure") or flags.get("min_keys"))
        ):
            raise ServiceError("the answer is empty, and messages were rejected")


for _query in QUERIES:
    _add_command(_query)


@app.command()
@options.with_flags(_SOURCE_FLAGS.values())
def status(output_format: options.Format = None, **flags: Any) -> None:
    """A service's state, lag and counts, or what a saved sketch holds.

    \b
    Example:
      streamsketch query status --url http://localhost:8750
    """
    source = _Source(**flags)
    found = _describe_file(source.snapshot) if source.snapshot else source.ask("status")
    if chosen_format(output_format) == "json":
        print(json.dumps(found))
    else:
        print_rows(Table(("field", "value"), _flattened(found)), output_format)


def _describe_file(path: Path) -> dict[str, Any]:
    sketch, progress = snapshot.load(path)
    counts = summary.describe_progress(progress) if progress else {"offsets": sketch.cut().offsets}
    return {**counts, "sketch": summary.describe_sketch(sketch)}


def _flattened(value: object, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping | list):
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _flattened(inner, f"{path}.{key}" if path else str(key))
    else:
        yield path, "" if value is None else f"{value:.3f}" if type(value) is float else str(value)
