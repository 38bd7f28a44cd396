"""What a field of an event means as a number, a name or an instant, whatever its format was."""

import base64
import re
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Self

from msgpack import Timestamp

from streamsketch.errors import InputError, show
from streamsketch.instants import NOT_PLAUSIBLE, PLAUSIBLE_SECONDS, Instants

NANOS, MICROS, MILLIS, SECONDS = 1, 10**3, 10**6, 10**9
DAYS = 86_400 * SECONDS

_NUMBER = re.compile(
    r"[+-]?(?:\d{1,200}(?:\.\d{0,200})?|\.\d{1,200})(?:[eE][+-]?\d{1,3})?", re.ASCII
)
_CANONICAL = re.compile(r"(\d{4}-\d\d-\d\d(?:T\d\d:\d\d:\d\d)?)(?:\.\d+)?Z?", re.ASCII)
_DECIMAL_FIELDS = {"scale", "value", "precision"}
_MAX_DECIMAL_BYTES = _MAX_SCALE = 256
_EPOCH = datetime(1970, 1, 1)
_INSTANTS = Instants()


class Stamp(int):
    """A time since 1970 whose unit, in nanoseconds, the schema states."""

    unit: int

    def __new__(cls, count: int, unit: int) -> Self:
        stamp = super().__new__(cls, count)
        stamp.unit = unit
        return stamp


def as_number(field: Any) -> int | float:
    """A flag such as `"converted": true` counts as 1."""
    if type(field) is float or type(field) is int:
        return field
    if isinstance(field, int):
        return int(field)
    if isinstance(field, str) and _NUMBER.fullmatch(text := field.strip()):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    if (decimal := _as_decimal(field)) is not None:
        return float(decimal)
    hint = ""
    if isinstance(field, str) and field.endswith("=") and len(field) % 4 == 0:
        hint = "; for a decimal in base64, send its schema, or set decimal.handling.mode=string"
    raise InputError(f"a value is a number, not {show(field)}{hint}", "bad_value")


def as_name(field: Any) -> Any:
    """For a key or a column. What is neither text nor an integer is refused later."""
    if type(field) is str or type(field) is int:
        return field
    if isinstance(field, Stamp | Timestamp):
        return as_instant(field)
    if (decimal := _as_decimal(field)) is None:
        return field
    return str(int(decimal)) if decimal == int(decimal) else format(decimal, "f").rstrip("0")


def as_instant(field: Any, period_seconds: int = 0) -> str:
    """Spelled as files spell it. With a period, the start of the one that holds it."""
    try:
        text = _spelled(field)
    except InputError as error:
        raise InputError(str(error), "bad_key") from None
    except (OverflowError, ValueError):
        raise InputError(f"the time {show(field)} is out of range", "bad_key") from None
    if not period_seconds:
        return text
    since = datetime.fromisoformat(text[:19]) - _EPOCH
    try:
        return f"{(_EPOCH + since - since % timedelta(seconds=period_seconds)).isoformat()}Z"
    except OverflowError:
        raise InputError(f"the time {show(field)} is out of range", "bad_key") from None


def _spelled(field: Any) -> str:
    if isinstance(field, Timestamp):
        return _of_nanos(field.to_unix_nano())
    if isinstance(field, Stamp):
        text = _of_nanos(field * field.unit)
        return text[:10] if field.unit == DAYS else text
    if type(field) in (int, float) or (isinstance(field, str) and _NUMBER.fullmatch(field)):
        for unit in (SECONDS, MILLIS, MICROS, NANOS):
            if (nanos := int(Decimal(str(field)) * unit)) // SECONDS in PLAUSIBLE_SECONDS:
                return _of_nanos(nanos)
        raise InputError(f"{show(field)} {NOT_PLAUSIBLE}")
    if not isinstance(field, str) or not (
        match := _CANONICAL.fullmatch(text := _INSTANTS.canonical(field.strip()))
    ):
        raise InputError(f"{show(field)} is not a date or a time")
    datetime.fromisoformat(match[1])  # text that is no date came back as it was
    return text


def _of_nanos(nanos: int) -> str:
    seconds, rest = divmod(nanos, SECONDS)
    fraction = f".{rest:09}".rstrip("0.")
    return f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}{fraction}Z"


def _as_decimal(field: Any) -> Decimal | None:
    """Of `{scale, value}`, where the value is a big-endian integer, perhaps in base64."""
    if not isinstance(field, dict) or not {"scale", "value"} <= field.keys() <= _DECIMAL_FIELDS:
        return None
    scale, digits = field["scale"], field["value"]
    try:
        if isinstance(digits, str):
            digits = base64.b64decode(digits, validate=True)
        if isinstance(digits, bytes) and len(digits) <= _MAX_DECIMAL_BYTES:
            digits = int.from_bytes(digits, signed=True)
        if type(digits) is int and type(scale) is int and abs(scale) <= _MAX_SCALE:
            return Decimal(f"{digits}e{-scale}")
    except ValueError:
        pass
    raise InputError(
        f"{show(field)} is not a decimal of at most {_MAX_DECIMAL_BYTES} bytes, in base64",
        "bad_value",
    )
