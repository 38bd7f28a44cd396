"""The `query` group, whose commands load on first use, so that `--help` needs no numpy."""

from typing import Any, cast

import typer
from typer.core import TyperGroup


class _LazyGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        from streamsketch.cli import query

        self.commands = (
            self.commands or cast(TyperGroup, typer.main.get_command(query.app)).commands
        )
        return super().list_commands(ctx)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return self.commands[cmd_name] if cmd_name in self.list_commands(ctx) else None


app = typer.Typer(
    cls=_LazyGroup,
    help="Ask a service or a saved sketch.",
    epilog="Example: streamsketch query top -k 5 --by cosine --fresh",
)
