"""`streamsketch preview`"""

from typing import Annotated, Any

import typer

from streamsketch.cli.options import Config, given_settings, setting_flags, with_flags
from streamsketch.text import printable


@with_flags(setting_flags("preview"))
def preview(
    config: Config = None,
    messages: Annotated[
        int,
        typer.Option(
            "-n", "--messages", min=0, metavar="N", help="How many of each topic to show."
        ),
    ] = 5,
    **flags: Any,
) -> None:
    """Show what a config makes of each topic's oldest messages. It changes nothing.

    With only the topics, it lists their fields and prints a config to start from.

    \b
    Example:
      streamsketch preview --topic-a page-views --topic-b orders > shop.toml
      streamsketch preview shop.toml
    """
    from streamsketch.preview import preview_lines
    from streamsketch.service.config import load_config

    for line in preview_lines(load_config(config, given_settings(flags)), messages, bool(config)):
        print(printable(line))
