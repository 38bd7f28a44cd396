"""`Publisher`: updates to a topic, as packed batches, with confirmed delivery."""

import os
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from time import time as now
from typing import NamedTuple, Self

from streamsketch.errors import BrokerError, DeliveryError, UsageError
from streamsketch.instants import MOST_SECONDS_AHEAD
from streamsketch.kafka.adapter import Admin, DeniedError
from streamsketch.kafka.client_settings import checked_client_settings
from streamsketch.kafka.drivers import open_driver
from streamsketch.kafka.settings import CLIENTS, Cluster, KafkaSecurity, check_topic_name
from streamsketch.messages import packed
from streamsketch.sketch.arrays import Matrix, Seconds, Vector
from streamsketch.sketch.spec import DEFAULT_MAX_VALUE, MAX_VALUE, positive_number
from streamsketch.sketch.updates import Update, make_cells, make_rows
from streamsketch.sketch.windows.times import checked_times

_USUAL_MESSAGE_LIMIT = 1_000_000
# The record and batch headers that Kafka counts against a topic's limit.
_FRAMING_BYTES = 256
_MAX_UNCONFIRMED_BYTES = 32 << 20
_MAX_UNCONFIRMED_MESSAGES = 10_000


class _Unconfirmed(NamedTuple):
    confirm: Callable[[], None]
    cells: int
    size: int


def settings_of(admin: Admin, topic: str) -> dict[str, str]:
    """Empty without the permission to read them."""
    try:
        return admin.topic_config(topic)
    except DeniedError:
        return {}


def message_limit(admin: Admin, topic: str) -> int:
    stated = int(settings_of(admin, topic).get("max.message.bytes", _USUAL_MESSAGE_LIMIT))
    return min(stated, _USUAL_MESSAGE_LIMIT)


def _times(time: object, count: int) -> Seconds | None:
    return None if time is None else checked_times(time, count, now() + MOST_SECONDS_AHEAD)


class Publisher:
    """Sends updates to one side's topic.

    A call is checked whole before any of it is sent. Sending goes on in the background: `flush`
    and the end of the `with` block wait for it.

    Args:
        brokers: One or more HOST:PORT, with commas between them.
        topic: The topic of A or of B.
        create: Create the topic if it is missing.
        security: TLS and SASL. By default from the `STREAMSKETCH_*` variables.
        client: "kafka-python" or "confluent". By default `STREAMSKETCH_CLIENT`, or the first.
        client_settings: More settings for that client, such as `{"request.timeout.ms": 60000}`.
        timeout: The seconds that Kafka has to confirm a message.
        max_value: The largest magnitude of one update.

    Raises:
        BrokerError: Kafka cannot be reached, or the topic is missing.
        DeliveryError: From `add`, `flush` or `close`, if Kafka did not confirm a message.

    Example:
        >>> with Publisher("localhost:9092", topic="visits", create=True) as publisher:
        ...     publisher.add(["u1", "u2"], ["clicks", "views"], [1, 3])
        >>> publisher.delivered
        2
    """

    def __init__(
        self,
        brokers: str,
        topic: str,
        *,
        create: bool = False,
        security: KafkaSecurity | None = None,
        client: str | None = None,
        client_settings: Mapping[str, object] | None = None,
        timeout: float = 60,
        max_value: float = DEFAULT_MAX_VALUE,
    ) -> None:
        self._topic = check_topic_name(topic)
        self._max_value = positive_number("max_value", max_value, MAX_VALUE)
        timeout = max(1, positive_number("timeout", timeout, 86_400))
        client = client or os.getenv("STREAMSKETCH_CLIENT") or CLIENTS[0]
        security = security or KafkaSecurity.from_environment()
        further = checked_client_settings(client_settings)
        driver = open_driver(Cluster(brokers, security, client, further))
        with closing(driver.admin()) as admin:
            if topic not in admin.describe([topic]):
                if not create:
                    raise BrokerError(
                        f"topic '{topic}' does not exist at {brokers}; "
                        "check the name, or create it with --create (create=True)"
                    )
                admin.create_topic(topic, partitions=-1, config={})
            limit = message_limit(admin, topic)
        self._payload_limit = limit - _FRAMING_BYTES
        self._writer = driver.writer(limit, timeout)
        self._unconfirmed: deque[_Unconfirmed] = deque()
        self._unconfirmed_bytes = 0
        self._delivered = 0
        self._failure: DeliveryError | None = None
        self._closed = False

    @property
    def delivered(self) -> int:
        """The cells that Kafka is known to hold. Up to date after `flush`."""
        return self._delivered

    def add(self, rows: Vector, columns: Vector, values: Vector, *, time: object = None) -> None:
        """Add `values[i]` to the cell at row key `rows[i]` and column `columns[i]`.

        `time` is as for a sketch's `add`. Without it, a service with a window uses Kafka's.
        """
        self._send(make_cells(rows, columns, values, self._max_value, partial(_times, time)))

    def add_rows(
        self, rows: Vector, matrix: Matrix, columns: Vector | None = None, *, time: object = None
    ) -> None:
        """Add row i of an ndarray, a SciPy sparse matrix or a DataFrame to row key `rows[i]`."""
        self._send(make_rows(rows, matrix, columns, self._max_value, partial(_times, time)))

    def flush(self) -> None:
        """Wait until Kafka has confirmed all that was added."""
        if self._failure:
            raise self._failure
        while self._unconfirmed:
            self._confirm_oldest()

    def close(self) -> None:
        """Flush, then disconnect."""
        if not self._closed:
            self._closed = True
            with closing(self._writer):
                self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with suppress(*([DeliveryError] if isinstance(error, DeliveryError) else [])):
            self.close()

    def _send(self, update: Update) -> None:
        if self._closed:
            raise UsageError("this Publisher is closed")
        if self._failure:
            raise self._failure
        for payload, cells in packed.pack(update, self._payload_limit):
            try:
                confirm = self._writer.send(self._topic, payload)
            except BrokerError as error:
                raise self._fail(error) from error
            self._unconfirmed.append(_Unconfirmed(confirm, cells, len(payload)))
            self._unconfirmed_bytes += len(payload)
            while (
                self._unconfirmed_bytes > _MAX_UNCONFIRMED_BYTES
                or len(self._unconfirmed) > _MAX_UNCONFIRMED_MESSAGES
            ):
                self._confirm_oldest()

    def _confirm_oldest(self) -> None:
        oldest = self._unconfirmed.popleft()
        self._unconfirmed_bytes -= oldest.size
        try:
            oldest.confirm()
        except BrokerError as error:
            raise self._fail(error) from error
        self._delivered += oldest.cells

    def _fail(self, cause: BrokerError) -> DeliveryError:
        self._failure = DeliveryError(
            f"{cause}; Kafka confirmed the first {self._delivered:,} cells, "
            "and later ones may or may not have arrived",
            self._delivered,
        )
        return self._failure
