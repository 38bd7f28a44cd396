"""The time of an event, for a sketch with a window."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgpack import Timestamp

from streamsketch.errors import InputError, show
from streamsketch.instants import PLAUSIBLE_SECONDS, UNITS_PER_SECOND, require_not_after, seconds_of
from streamsketch.messages.fields import SECONDS, Stamp
from streamsketch.sketch.arrays import Seconds
from streamsketch.sketch.times import checked_times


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

    def of_fields(self, fields: list[Any]) -> Seconds:
        """As `of_field`, for a run of messages. An error need not say which is at fault."""
        if set(map(type, fields)) <= {int, float}:
            numbers = np.array(fields)
            for unit in UNITS_PER_SECOND if numbers.dtype.kind in "if" else ():
                lowest, highest = (
                    each * unit for each in (PLAUSIBLE_SECONDS[0], PLAUSIBLE_SECONDS.stop)
                )
                if lowest <= numbers.min() and numbers.max() < min(highest, 2**53):
                    return self.checked(numbers.astype(np.int64) // unit)
        known = {each: seconds_of(each) for each in set(fields)}
        return self.checked(np.fromiter(map(known.__getitem__, fields), np.int64, len(fields)))

    def of_kafka(self, timestamps_ms: list[int]) -> Seconds:
        stamps = np.array(timestamps_ms, np.int64)
        if stamps.min() < 0:
            raise InputError("the message has no Kafka timestamp, and no time", "bad_time")
        return self.checked(stamps // 1000, "its Kafka timestamp: ")

    def checked(self, seconds: Seconds, what: str = "") -> Seconds:
        try:
            return checked_times(seconds, len(seconds), time.time() + self.allowance)
        except InputError as fault:
            raise InputError(f"{what}{fault}", "bad_time") from None
