"""The `query` group, whose commands load on first use, so that `--help` needs no numpy."""

from typing import Any, cast

import typer
from typer.core import TyperGroup

# The flags that every command has, and how many words each takes.
_SHARED_FLAGS = {"--url": 2, "--snapshot": 2, "--timeout": 2, "--format": 2, "--fresh": 1}


class _LazyGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Shared flags may also stand before the command."""
        at = 0
        while at < len(args) and (words := _SHARED_FLAGS.get(args[at].partition("=")[0])):
            at += 1 if "=" in args[at] else words
        if at < len(args) and args[at].startswith("-") and args[at] not in ctx.help_option_names:
            ctx.fail(f"put {args[at]} after the command, as in: streamsketch query top -k 5")
        return super().parse_args(ctx, args[at : at + 1] + args[:at] + args[at + 1 :])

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
