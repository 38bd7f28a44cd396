"""Sending a checked file so that, wherever it stops, the user knows what Kafka holds."""

import pickle
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import typer

from streamsketch.cli.files.progress import progress_bar
from streamsketch.cli.output import complain, tell
from streamsketch.errors import DeliveryError, StreamsketchError
from streamsketch.kafka.publisher import Publisher
from streamsketch.tables import Batch

_SIGNAL_STATUS = 128  # plus the signal's number, as shells have it


class Spool:
    """Batches waiting on disk. What is sent is what was checked, even if the file then changes."""

    def __init__(self) -> None:
        # It has no name and only this process writes it, so pickle is safe here.
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.batches = 0

    def add(self, batch: Batch) -> None:
        if len(batch.lines):
            pickle.dump(batch, self._file, pickle.HIGHEST_PROTOCOL)
            self.batches += 1

    def __iter__(self) -> Iterator[Batch]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self.batches))

    def close(self) -> None:
        self._file.close()


def deliver(spool: Spool, publisher: Publisher, topic: str, unit: str) -> None:
    """Each batch is confirmed before the next is sent, so at most one is ever in doubt."""
    first = next(iter(spool)).lines[0]
    done, in_doubt = None, None

    def account() -> str:
        confirmed = f"{unit}s {first} to {done} were" if done else "nothing is known to be"
        if in_doubt is None:
            resume = done + 1 if done else first
            return (
                f"{confirmed} delivered, and no others were sent; "
                f"to go on, repeat the command with --from-line {resume}"
            )
        start, end = in_doubt
        return (
            f"{confirmed} delivered, {unit}s {start} to {end} may or may not have arrived, and no "
            f"later ones were sent; --from-line {end + 1} goes on and counts nothing twice, "
            f"--from-line {start} goes on and loses nothing"
        )

    try:
        with _stop_requests() as stops, progress_bar(f"sending to {topic}") as advance:
            for number, batch in enumerate(spool, 1):
                if stops:
                    raise KeyboardInterrupt
                in_doubt = batch.lines[0], batch.lines[-1]
                batch.add_to(publisher)
                publisher.flush()
                done, in_doubt = batch.lines[-1], None
                advance(number / spool.batches, int(done))
    except KeyboardInterrupt:
        complain("error", f"interrupted; {account()}")
        raise typer.Exit(_SIGNAL_STATUS + (stops[0] if stops else signal.SIGINT)) from None
    except (StreamsketchError, OSError) as error:
        cause = error.__cause__ if isinstance(error, DeliveryError) and error.__cause__ else error
        raise DeliveryError(f"{cause}; {account()}", publisher.delivered) from None
    tell(f"delivered {unit}s {first} to {done} to topic '{topic}'")


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM is only noted, to let a batch finish. The second interrupts."""
    received: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        received.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
