"""`streamsketch publish`"""

from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamsketch.cli.files.options import file_flags, table_settings
from streamsketch.cli.files.progress import read_whole
from streamsketch.cli.options import setting_flags, with_flags
from streamsketch.cli.output import tell
from streamsketch.errors import InputError, UsageError
from streamsketch.service.settings import KafkaSettings

if TYPE_CHECKING:
    from streamsketch.tables import Batch


@with_flags([*file_flags(), *setting_flags("publish")])
def publish(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table, or - for stdin.")],
    topic: Annotated[str, typer.Option(metavar="T", help="The topic of A or of B.")],
    create: Annotated[bool, typer.Option("--create", help="Create a missing topic.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the file and say what it holds; send nothing.")
    ] = False,
    from_line: Annotated[
        int, typer.Option(metavar="N", min=1, help="Go on from here after a run that stopped.")
    ] = 1,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to wait for Kafka to confirm.")
    ] = 60,
    **flags: Any,
) -> None:
    """Send a file's updates to a topic.

    Reads CSV, TSV, JSON Lines, Parquet and xlsx, also gzipped or zipped. The whole file is checked
    before any of it is sent. Updates add, so a file that is published twice counts twice.

    \b
    Examples:
      streamsketch publish orders.csv --topic b --row customer --values total,items
      streamsketch publish views.jsonl.gz --topic a --row user.id --column page
    """
    from streamsketch.cli.files.delivery import Spool, deliver
    from streamsketch.kafka.publisher import Publisher
    from streamsketch.tables import TableReader

    reader = TableReader(file, table_settings(flags), flags["max_columns"])
    brokers: Any = flags["brokers"] or KafkaSettings().brokers
    if dry_run:
        read_whole(reader, reader.batches(), lambda batch: None)
        tell("sent nothing (--dry-run)")
        return
    with ExitStack() as cleanup:
        spool = cleanup.enter_context(closing(Spool()))
        publisher: Publisher | None = None

        def take(batch: "Batch") -> None:
            nonlocal publisher
            # Now most mistakes in the flags have shown, and a wrong address costs no long read.
            publisher = publisher or cleanup.enter_context(
                Publisher(brokers, topic, create=create, timeout=timeout)
            )
            spool.add(batch.from_line(from_line))

        try:
            read_whole(reader, reader.batches(), take)
        except UsageError:
            raise
        except InputError as error:
            raise InputError(f"{error}; nothing was sent", error.reason) from None
        except KeyboardInterrupt:
            tell("interrupted; nothing was sent")
            raise
        if publisher is None or not spool.batches:
            raise UsageError(
                f"{reader.report.name} has no update from {from_line} on (--from-line)"
            )
        deliver(spool, publisher, topic, reader.report.unit)
