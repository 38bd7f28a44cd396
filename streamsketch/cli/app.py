"""The commands, gathered."""

from typing import Annotated

import typer

from streamsketch.cli import demo, merge, multiply, preview, publish, query_group, serve, worker
from streamsketch.version import __version__

app = typer.Typer(
    help="The product AᵀB of two streaming matrices, in fixed memory, with error bars.",
    epilog="Start with: streamsketch demo",
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamsketch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


app.command()(demo.demo)
app.command()(preview.preview)
app.command()(serve.serve)
app.command()(publish.publish)
app.command()(multiply.multiply)
app.add_typer(query_group.app, name="query")
app.command()(merge.merge)
app.command()(worker.worker)
