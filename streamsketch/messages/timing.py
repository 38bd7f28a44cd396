"""The time of an event, for a sketch with a window."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from msgpack import Timestamp

from streamsketch.errors import InputError, show
from streamsketch.instants import PLAUSIBLE_SECONDS, UNITS_PER_SECOND, require_not_after, seconds_of
from streamsketch.messages.fields import SECONDS, Stamp
from streamsketch.sketch.arrays import Flags, Seconds
from streamsketch.sketch.windows.times import checked_times

_ZONED = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:[0-5]\d)", re.ASCII)


@dataclass(frozen=True)
class Clock:
    """Reads times as whole seconds, and refuses one that is over `allowance` seconds ahead."""

    allowance: float

    def of_field(self, path: str, field: Any) -> int:
        try:
            if isinstance(field, Timestamp):
                seconds = seconds_of(field.seconds, in_seconds=True)
            elif isinstance(field, Stamp):
                seconds = seconds_of(field * field.unit // SECONDS, in_seconds=True)
            elif field is None:
                raise InputError("it is null, and a window needs each event's time")
            else:
                seconds = seconds_of(field)
            return require_not_after(seconds, time.time() + self.allowance)
        except InputError as fault:
            raise InputError(f"field {show(path)}: {fault}", "bad_time") from None

    def of_usual_fields(self, fields: list[Any]) -> Seconds | None:
        """As `of_field` in bulk, if all are numbers of one unit or ISO 8601 with a zone."""
        kinds = set(map(type, fields))
        if kinds == {str} and all(map(_ZONED.fullmatch, fields)):
            with suppress(ValueError):
                moments = map(datetime.timestamp, map(datetime.fromisoformat, fields))
                return np.fromiter(moments, np.float64, len(fields)).astype(np.int64)
        if kinds and kinds <= {int, float} and (numbers := np.array(fields)).dtype.kind in "if":
            exact_below = 2**53 if numbers.dtype.kind == "f" else 2**63
            for unit in UNITS_PER_SECOND:
                lowest, highest = PLAUSIBLE_SECONDS.start * unit, PLAUSIBLE_SECONDS.stop * unit
                if lowest <= numbers.min() and numbers.max() < min(highest, exact_below):
                    return numbers.astype(np.int64) // unit
        return None

    def allows(self, seconds: Seconds) -> Flags:
        return seconds <= time.time() + self.allowance

    def of_kafka(self, timestamp_ms: int) -> int:
        if timestamp_ms < 0:
            raise InputError("the message has no Kafka timestamp, and no time", "bad_time")
        try:
            seconds = seconds_of(timestamp_ms // 1000, in_seconds=True)
            return require_not_after(seconds, time.time() + self.allowance)
        except InputError as fault:
            raise InputError(f"its Kafka timestamp: {fault}", "bad_time") from None

    def checked(self, seconds: Seconds, what: str = "") -> Seconds:
        try:
            return checked_times(seconds, len(seconds), time.time() + self.allowance)
        except InputError as fault:
            raise InputError(f"{what}{fault}", "bad_time") from None
