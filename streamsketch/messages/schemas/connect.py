"""Kafka Connect's JSON envelope: `{"schema": …, "payload": …}`."""

from typing import Any

from streamsketch.messages.fields import DAYS, MICROS, MILLIS, NANOS, Stamp

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_BY_NAME = object()
TIME_UNITS = {
    "org.apache.kafka.connect.data.Date": DAYS,
    "org.apache.kafka.connect.data.Timestamp": MILLIS,
    "io.debezium.time.Date": DAYS,
    "io.debezium.time.Timestamp": MILLIS,
    "io.debezium.time.MicroTimestamp": MICROS,
    "io.debezium.time.NanoTimestamp": NANOS,
}


def is_envelope(document: Any) -> bool:
    if not isinstance(document, dict) or len(document) != 2 or "payload" not in document:
        return False
    schema = document.get("schema", False)
    return schema is None or (isinstance(schema, dict) and "type" in schema)


def has_marked_types(schema_text: bytes) -> bool:
    return any(name.encode() in schema_text for name in (_DECIMAL, *TIME_UNITS))


def unwrapped(document: Any) -> Any:
    """An envelope's payload, with its decimals and times marked. Anything else as it is."""
    return _typed(document["payload"], document["schema"]) if is_envelope(document) else document


def _typed(value: Any, schema: Any) -> Any:
    if not isinstance(schema, dict):
        return value
    if isinstance(value, list):
        return [_typed(each, schema.get("items")) for each in value]
    if isinstance(value, dict):
        if not isinstance(fields := schema.get("fields"), list):
            return {name: _typed(each, schema.get("values")) for name, each in value.items()}
        if _BY_NAME not in schema:  # once, though a list may have many elements
            schema[_BY_NAME] = {str(e.get("field")): e for e in fields if isinstance(e, dict)}
        return {name: _typed(each, schema[_BY_NAME].get(name)) for name, each in value.items()}
    name = schema.get("name")
    if name == _DECIMAL and isinstance(value, str | bytes):
        return {"scale": _scale(schema.get("parameters")), "value": value}
    if type(value) is int and isinstance(name, str) and name in TIME_UNITS:
        return Stamp(value, TIME_UNITS[name])
    return value


def _scale(parameters: Any) -> int | None:
    try:
        return int(parameters["scale"])
    except (TypeError, KeyError, ValueError, OverflowError):
        return None
