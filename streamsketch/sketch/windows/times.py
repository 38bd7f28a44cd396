"""A caller's `time=`, as whole seconds since 1970."""

from typing import Any

import numpy as np

from streamsketch.errors import InputError, UsageError
from streamsketch.instants import require_not_after, seconds_of
from streamsketch.sketch.arrays import Seconds
from streamsketch.sketch.updates import Timing
from streamsketch.sketch.windows.window import Window


def timing_for(window: Window | None, time: object, now: float) -> Timing:
    """A sketch with a window needs times, and one without refuses them."""

    def checked(count: int) -> Seconds | None:
        if window is None and time is not None:
            raise UsageError("time needs a sketch with a window, as in ProductSketch(window='28d')")
        if window is None:
            return None
        if time is None:
            raise UsageError("this sketch has a window, so each update needs its time; pass time=")
        return checked_times(time, count, now + window.allowance)

    return checked


def checked_times(time: Any, count: int, latest: float) -> Seconds:
    """One time for all `count` updates, or one for each. A time with no zone is in UTC."""
    if getattr(getattr(time, "dtype", None), "tz", None) is not None:  # of pandas
        time = time.to_numpy("datetime64[us]")
    if np.ma.is_masked(time):
        raise InputError("time has masked entries", "bad_time")
    # numpy would turn a list of text and numbers into text.
    given = np.asarray(time, object if isinstance(time, list | tuple) else None)
    if given.shape not in ((), (count,)):
        raise InputError(f"time must be one time or {count:,} of them, not of shape {given.shape}")
    if not count:
        return np.empty(0, np.int64)
    if given.dtype.kind == "M":
        if np.isnat(given).any():
            raise InputError("a time is missing (NaT)", "bad_time")
        given = given.astype("datetime64[s]").astype(np.int64)
    if given.dtype.kind in "iuf":
        for extreme in (given.min(), given.max()):
            seconds_of(extreme.item(), in_seconds=True)
        seconds = (np.floor(given) if given.dtype.kind == "f" else given).astype(
            np.int64, copy=False
        )
    else:
        listed = given.ravel().tolist()
        seconds = np.array([seconds_of(each, in_seconds=True) for each in listed], np.int64)
    require_not_after(int(seconds.max()), latest)
    return np.broadcast_to(seconds, count)
