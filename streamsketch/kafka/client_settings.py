"""Further settings for the Kafka clients, by their usual dotted names."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress

from streamsketch.errors import UsageError, show

Value = str | int | float | bool

_EXACTLY_ONCE = """
    acks allow.auto.create.topics auto.commit.enable auto.offset.reset check.crcs
    enable.auto.commit enable.idempotence enable.partition.eof isolation.level max.in.flight
    max.in.flight.requests.per.connection message.send.max.retries request.required.acks retries
    key.deserializer value.deserializer key.serializer value.serializer api.version
    delivery.report.only.error partition.assignment.strategy group.instance.id group.protocol
    default.topic.config
""".split()  # noqa: SIM905
_SET_ELSEWHERE = {
    "bootstrap.servers": "brokers",
    "metadata.broker.list": "brokers",
    "group.id": "group",
    "session.timeout.ms": "session_seconds",
    "transaction.timeout.ms": "session_seconds",
    "transactional.id": "transactional_id_prefix",
    "security.protocol": "security_protocol",
}
# Secrets among them would be written in the config, and half of the clients would not get them.
_SECURITY = ("sasl.", "ssl.", "enable.ssl.", "enable.sasl.")
_REQUEST_MS = range(1000, 900_001)


def checked_client_settings(given: Mapping[str, object] | None) -> dict[str, Value]:
    """`STREAMSKETCH_CLIENT_SETTINGS`, as name=value with commas between, over those given."""
    settings = dict(_flattened(given or {}))
    for pair in filter(None, os.getenv("STREAMSKETCH_CLIENT_SETTINGS", "").split(",")):
        name, equals, value = pair.partition("=")
        if not equals:
            raise UsageError("STREAMSKETCH_CLIENT_SETTINGS has the form name=value,name=value")
        settings |= _flattened({name.strip(): value.strip()})
    for name in settings:
        _require_allowed(name)
    if (asked := settings.get("request.timeout.ms", _REQUEST_MS.start)) not in _REQUEST_MS:
        raise UsageError(f"request.timeout.ms is from 1000 to 900000, not {show(asked)}")
    return settings


def _require_allowed(name: str) -> None:
    plain = name.removeprefix("topic.")  # librdkafka takes a topic's settings so too
    if plain in _EXACTLY_ONCE:
        raise UsageError(f"client setting {show(name)} is fixed: exactly-once depends on it")
    if plain in _SET_ELSEWHERE:
        raise UsageError(f"client setting {show(name)} is set by {_SET_ELSEWHERE[plain]}")
    if name.startswith(_SECURITY):
        raise UsageError(f"client setting {show(name)} is set by the security keys of [kafka]")


def _flattened(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, Value]]:
    """TOML reads an unquoted dotted name as nested tables."""
    for key, value in table.items():
        name = f"{prefix}{key}".replace("_", ".").lower()
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}.")
        elif isinstance(value, str):
            yield name, value if name in ("client.id", "client.rack") else _typed(value)
        elif isinstance(value, int | float):
            yield name, value
        else:
            raise UsageError(f"client setting {show(name)} must be text, a number or a boolean")


def _typed(text: str) -> Value:
    with suppress(ValueError):
        return int(text)
    return {"true": True, "false": False}.get(text.lower(), text)
