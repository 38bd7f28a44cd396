"""The adapter for confluent-kafka. It moves the data; control requests stay with kafka-python."""

import itertools
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from streamsketch.errors import BrokerError, InputError, UsageError, show
from streamsketch.kafka.adapter import (
    REQUEST_SECONDS,
    Headers,
    OutOfRangeError,
    Reader,
    UnreadableError,
    Writer,
)
from streamsketch.kafka.client_settings import Value
from streamsketch.kafka.python_driver import PythonDriver
from streamsketch.kafka.refusals import Resources, denial
from streamsketch.messages.record import Fetched, Record
from streamsketch.storage.progress import Partition

_MAX_POLL_MESSAGES = 16_000
_POLL_BYTES = 8 << 20
# By name. A leading underscore marks an error of the client, not of the broker.
_OUT_OF_RANGE = ("_AUTO_OFFSET_RESET", "OFFSET_OUT_OF_RANGE", "_LOG_TRUNCATION")
_UNREADABLE = ("_BAD_MSG", "_BAD_COMPRESSION", "INVALID_MSG")


class ConfluentDriver(PythonDriver):
    name = "confluent-kafka"

    def reader(self, positions: Mapping[Partition, int]) -> Reader:
        settings = {
            "group.id": self._cluster.group,  # required, though nothing joins or commits
            "enable.auto.commit": False,
            "auto.offset.reset": "error",
            "isolation.level": "read_committed",
            "check.crcs": True,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 2,
            "fetch.max.bytes": 4 << 20,
            "max.partition.fetch.bytes": 1 << 20,
            "queued.max.messages.kbytes": 8 << 10,
            "queued.min.messages": 100_000,
        }
        with _translated("connect to Kafka"):
            return _Reader(Consumer(self._settings(settings)), positions)

    def writer(self, max_message_bytes: int, timeout: float) -> Writer:
        timeout = self._delivery_seconds(timeout)
        settings = {
            "enable.idempotence": True,
            "message.max.bytes": max(1000, max_message_bytes),
            "batch.size": max_message_bytes,
            "delivery.timeout.ms": int(timeout * 1000),
            "request.timeout.ms": self._request_ms,
            "linger.ms": 1,
        }
        with _translated("connect to Kafka"):
            return _Writer(Producer(self._settings(settings)), timeout)

    def _require_known(self, name: str, value: Value) -> None:
        try:
            Producer({name: value, "log_level": 0})  # with no brokers, it connects to nothing
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else error
            raise UsageError(f"client setting {show(name)}: {cause!s:.200}") from None

    def _give_token(self, _: object) -> tuple[str, float, str, dict[str, str]]:
        assert self._tokens is not None
        token = str(self._tokens.token())
        return token, self._tokens.expires_at, "streamsketch", self._tokens.extensions()

    def _settings(self, own: Mapping[str, Any]) -> dict[str, Any]:
        security, shared = self._cluster.security, self._connection_settings()
        settings = {
            "bootstrap.servers": ",".join(self._brokers.in_order()),
            "client.id": "streamsketch",
            "logger": logging.getLogger("kafka.confluent"),
            "allow.auto.create.topics": False,
            "reconnect.backoff.max.ms": 1000,
            "socket.timeout.ms": min(max(2000, self._request_ms), 300_000),
            "socket.connection.setup.timeout.ms": self._request_ms,
            "security.protocol": security.security_protocol,
            "ssl.ca.location": security.ssl_ca_file,
            "ssl.certificate.location": security.ssl_cert_file,
            "ssl.key.location": security.ssl_key_file or security.ssl_cert_file,
            "ssl.key.password": security.ssl_key_password,
            "sasl.mechanism": shared["sasl_mechanism"],
            "sasl.username": security.sasl_username,
            "sasl.password": security.sasl_password,
            "oauth_cb": self._give_token if self._tokens else None,
            **own,
            **self._cluster.client_settings,
        }
        return {name: value for name, value in settings.items() if value is not None}


@contextmanager
def _translated(doing: str, about: Resources | None = None) -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        fault = error.args[0]
        if fault.name() in _OUT_OF_RANGE:
            raise OutOfRangeError(f"a position left the log: {fault.str()}") from error
        if fault.name() in _UNREADABLE:
            raise UnreadableError(fault.str()) from error
        denied = about and denial(fault.code(), about)
        raise denied or BrokerError(f"cannot {doing}: {fault.str():.300}") from error


def _without_errors(messages: list[Any]) -> list[Any]:
    for message in messages:
        # The library looks for its group's coordinator, which reading does not need.
        if (fault := message.error()) and fault.name() != "GROUP_AUTHORIZATION_FAILED":
            # What came after an error must not count, so the whole poll is read again.
            with _translated("fetch messages", Resources(message.topic() or "")):
                raise KafkaException(fault)
    return [message for message in messages if not message.error()]


class _Fetched:
    def __init__(self, messages: list[Any]) -> None:
        self._messages = messages
        self.values = list(map(Message.value, messages))

    def record(self, index: int) -> Record:
        message = self._messages[index]
        return Record(message.offset(), message.timestamp()[1], message.value(), message.key())

    def timestamps(self, start: int, stop: int) -> list[int]:
        return [stamp for _, stamp in map(Message.timestamp, self._messages[start:stop])]

    def headers(self, index: int) -> list[tuple[str, bytes | None]]:
        try:
            return list(self._messages[index].headers() or ())
        except (UnicodeError, SystemError):
            raise InputError("the name of a header is not UTF-8", "malformed") from None


class _Reader:
    def __init__(self, consumer: Any, positions: Mapping[Partition, int]) -> None:
        self._consumer = consumer
        self._positions = dict(positions)
        self._poll_messages = 1
        consumer.assign([TopicPartition(*partition, at) for partition, at in positions.items()])

    def poll(self, seconds: float) -> dict[Partition, Fetched]:
        with _translated("fetch messages"):
            messages = self._consumer.consume(self._poll_messages, seconds)
        if any(map(Message.error, messages)):
            messages = _without_errors(messages)
        grouped: dict[Partition, list[Any]] = {}
        for topic, of_topic in itertools.groupby(messages, Message.topic):
            for number, run in itertools.groupby(of_topic, Message.partition):
                grouped.setdefault(Partition(str(topic), int(number or 0)), []).extend(run)
        for partition, run_of_partition in grouped.items():
            self._positions[partition] = run_of_partition[-1].offset() + 1
        if messages:
            # The library counts a poll in messages, and memory is counted in bytes.
            sample = messages[:: len(messages) // 64 + 1]
            fitting = _POLL_BYTES * len(sample) // (sum(map(len, sample)) + 1)
            self._poll_messages = max(1, min(_MAX_POLL_MESSAGES, fitting))
        return {partition: _Fetched(each) for partition, each in grouped.items()}

    def positions(self) -> dict[Partition, int]:
        with _translated("read positions"):
            theirs = self._consumer.position([TopicPartition(*each) for each in self._positions])
        for each in theirs:  # negative until something is read, and past markers afterwards
            partition = Partition(each.topic, each.partition)
            self._positions[partition] = max(self._positions[partition], each.offset)
        return dict(self._positions)

    def close(self) -> None:
        self._consumer.close()


class _Writer:
    def __init__(self, producer: Any, timeout: float) -> None:
        self._producer = producer
        self._timeout = timeout

    def send(
        self,
        topic: str,
        value: bytes | None,
        key: bytes | None = None,
        headers: Headers | None = None,
    ) -> Callable[[], None]:
        doing, outcome = f"write to topic '{topic}'", list[KafkaError | None]()
        about = Resources(topic, "Write")
        with _translated(doing, about):
            self._producer.produce(
                topic, value, key, headers=headers or [], on_delivery=lambda e, _: outcome.append(e)
            )

        def confirm() -> None:
            deadline = time.monotonic() + self._timeout + REQUEST_SECONDS
            with _translated(doing, about):
                while not outcome and time.monotonic() < deadline:
                    self._producer.poll(0.1)
                if not outcome:
                    raise BrokerError(f"cannot {doing}: no answer in time")
                if outcome[0]:
                    raise KafkaException(outcome[0])

        return confirm

    def close(self) -> None:
        self._producer.purge()  # callers have confirmed all that they care about
        self._producer.flush(0)
