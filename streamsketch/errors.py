"""Every error raised on purpose. The command line and HTTP each map them in one place."""

import difflib
import reprlib
from collections.abc import Iterable
from typing import Literal

Reason = Literal[
    "empty",
    "unknown_format",
    "malformed",
    "too_large",
    "bad_shape",
    "missing_field",
    "bad_key",
    "bad_column",
    "bad_value",
    "column_limit",
    "bad_schema",
    "bad_change",
    "bad_time",
]


class StreamsketchError(Exception):
    """Base of all the errors below."""


class InputError(StreamsketchError, ValueError):
    """The caller's data or arguments were refused, and nothing changed.

    `reason` is the label under which the service counts a message with this fault.
    """

    def __init__(self, message: str, reason: Reason = "bad_shape") -> None:
        super().__init__(message)
        self.reason: Reason = reason


class UnknownColumnError(InputError):
    """A query names a column that no update has named."""


class UsageError(InputError):
    """A flag, variable, setting or argument is wrong."""


class IncompatibleError(StreamsketchError, ValueError):
    """Two sketches cannot be added, or a checkpoint does not fit the settings."""


class SnapshotError(StreamsketchError, ValueError):
    """A file is not a snapshot that this release can open."""


class NewerSnapshotError(SnapshotError):
    """The file is sound, but a later release wrote it."""


class BrokerError(StreamsketchError):
    """Kafka cannot be reached, or refused a request."""


class DeliveryError(BrokerError):
    """Kafka did not confirm all that was sent. `delivered` counts the cells that it did."""

    def __init__(self, message: str, delivered: int = 0) -> None:
        super().__init__(message)
        self.delivered = delivered


class ServiceError(StreamsketchError):
    """The service cannot start or answer. `status` is the HTTP status, if there is one."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class StaleAnswerWarning(UserWarning):
    """The service that answered is not reading Kafka, so its answer may be out of date."""


class IncompleteAnswerWarning(UserWarning):
    """The service rejected messages or skipped a gap in a topic, so its answer lacks those."""


_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 80
_brief.maxlevel = 2


def show(value: object) -> str:
    """Quote a user's value for a message: short, on one line, control characters escaped."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    return _brief.repr(value)


def suggest(name: str, known: Iterable[str]) -> str:
    """A hint to append to a message about a name that may be a typing mistake."""
    spellings = {each.casefold(): each for each in known}
    close = difflib.get_close_matches(name[:200].casefold(), spellings, n=1)
    return f" (did you mean {show(spellings[close[0]])}?)" if close else ""
