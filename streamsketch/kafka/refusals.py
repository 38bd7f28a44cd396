"""Kafka's error codes and kafka-python's exceptions, as errors that name the cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from kafka import errors as faults

from streamsketch.errors import BrokerError
from streamsketch.kafka.adapter import DeniedError

# The library drops a broker's last words if they arrive together with the end of the connection.
_HUNG_UP = "it hung up, as when it stops, after failed authentication, or with the wrong protocol"
_BUSY = (
    faults.ConcurrentTransactionsError,
    faults.CoordinatorLoadInProgressError,
    faults.UnstableOffsetCommitError,
)


class RefusedError(BrokerError):
    """The broker answered with an error code."""

    def __init__(self, message: str, kind: type = Exception) -> None:
        super().__init__(message)
        self.kind = kind


class PassingError(RefusedError):
    """The same request may succeed soon, here or at another broker."""

    @property
    def is_only_busy(self) -> bool:
        return self.kind in _BUSY


@dataclass(frozen=True)
class Resources:
    """What a request needs permissions on."""

    topic: str = ""
    on_topic: str = "Read"
    group: str = ""
    transactional_id: str = ""


def denial(code: int, about: Resources) -> DeniedError | None:
    of_topic = f"{about.on_topic} on topic '{about.topic}'"
    lacking = {
        faults.TopicAuthorizationFailedError: of_topic,
        # To create or write a topic, a right on the cluster would also do, so Kafka may name that.
        faults.ClusterAuthorizationFailedError: of_topic,
        faults.GroupAuthorizationFailedError: f"Read on group '{about.group}'",
        faults.TransactionalIdAuthorizationFailedError: (
            f"Write on transactional id '{about.transactional_id}'"
        ),
    }.get(faults.for_code(code))
    return DeniedError(f"Kafka denies the permission {lacking}") if lacking else None


def require_ok(code: int, doing: str, about: Resources, said: str | None = None) -> None:
    if code:
        kind = faults.for_code(code)
        error = PassingError if issubclass(kind, faults.RetriableError) else RefusedError
        cause = f"{kind.__name__}: {said:.300}" if said else kind.__name__
        raise denial(code, about) or error(f"cannot {doing}: {cause}", kind)


def cause_of(error: BaseException) -> str:
    if isinstance(error, faults.RequestTimedOutError | faults.KafkaTimeoutError):
        return "no answer in time"
    text = str(error).replace("KafkaConnectionError: ", "")
    return f"{_HUNG_UP if text in ('socket disconnected', 'KafkaConnectionError') else text:.300}"


@contextmanager
def translated(doing: str, written: str) -> Iterator[None]:
    """For the library's producer, with the topic that is `written`."""
    try:
        yield
    except (faults.KafkaError, OSError) as error:
        code = error.errno if isinstance(error, faults.AuthorizationError) else 0
        if faults.ClusterAuthorizationFailedError.__name__ in str(error):  # only its text tells
            code = faults.ClusterAuthorizationFailedError.errno
        denied = denial(code, Resources(written, "Write"))
        raise denied or BrokerError(f"cannot {doing}: {error!s:.300}") from error
