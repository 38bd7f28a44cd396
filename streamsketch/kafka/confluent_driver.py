"""The adapter for confluent-kafka. Its producer writes, and all else stays with kafka-python."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from streamsketch.errors import BrokerError, UsageError, show
from streamsketch.kafka.adapter import (
    REQUEST_SECONDS,
    Headers,
    Writer,
)
from streamsketch.kafka.client_settings import Value
from streamsketch.kafka.python_driver import PythonDriver
from streamsketch.kafka.refusals import Resources, denial


class ConfluentDriver(PythonDriver):
    name = "confluent-kafka"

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
        denied = about and denial(fault.code(), about)
        raise denied or BrokerError(f"cannot {doing}: {fault.str():.300}") from error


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
