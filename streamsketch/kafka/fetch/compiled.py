"""The loops over fetched bytes, compiled by numba. layout.py has the plain reference.

Nothing checks an index here but the code itself, and the bytes may be anything.
"""

import numpy as np
from numba import types

from streamsketch.compiling import helper, kernel, reads, writes
from streamsketch.messages.record import Octets
from streamsketch.sketch.arrays import Indices

_LONGEST_LENGTH, _LONGEST_NUMBER = 5, 10  # in bytes
_NEWLINE = 10

_OCTETS, _GIVEN, _FILLED = reads(types.uint8), reads(types.intp), writes(types.intp)


@helper
def _varint(data: Octets, at: int, end: int, longest: int) -> tuple[int, int]:
    """The number, and the position after it. That is past `end` if the number does not end."""
    word = np.uint64(0)
    for step in range(min(longest, end - at)):
        octet = data[at + step]
        word |= np.uint64(octet & 127) << np.uint64(7 * step)
        if octet < 128:
            half = np.intp(word >> np.uint64(1))
            number = ~half if word & np.uint64(1) else half
            return int(number), at + step + 1
    return 0, end + 1


@kernel(_OCTETS, _GIVEN, _GIVEN, _GIVEN, *[_FILLED] * 7)
def find_fields(
    data: Octets,
    starts: Indices,
    stops: Indices,
    counts: Indices,
    time_deltas: Indices,
    offset_deltas: Indices,
    key_starts: Indices,
    key_sizes: Indices,
    value_starts: Indices,
    value_sizes: Indices,
    ends: Indices,
) -> bool:
    """Fill a `Layout`, which has room for all counts. False if the records do not fit."""
    record = 0
    for batch in range(len(counts)):
        at = starts[batch]
        stop = stops[batch]
        if at < 0 or stop > len(data) or counts[batch] > len(ends) - record:
            return False
        for _ in range(counts[batch]):
            length, at = _varint(data, at, stop, _LONGEST_LENGTH)
            if not 0 <= length <= stop - at:
                return False
            end = at + length
            at += 1  # the attributes
            time_deltas[record], at = _varint(data, at, end, _LONGEST_NUMBER)
            offset_deltas[record], at = _varint(data, at, end, _LONGEST_NUMBER)
            key_size, at = _varint(data, at, end, _LONGEST_NUMBER)
            if not -1 <= key_size <= end - at:
                return False
            key_starts[record] = at
            key_sizes[record] = key_size
            value_size, at = _varint(data, at + max(key_size, 0), end, _LONGEST_NUMBER)
            if value_size < -1 or max(value_size, 0) >= end - at:  # the headers take a byte
                return False
            value_starts[record] = at
            value_sizes[record] = value_size
            ends[record] = end
            at = end
            record += 1
        if at != stop:
            return False
    return True


@kernel(_OCTETS, _GIVEN, _GIVEN, writes(types.uint8))
def copy_lines(data: Octets, starts: Indices, stops: Indices, lines: Octets) -> None:
    """Copy each part of `data`, and a newline after it."""
    at = 0
    for number in range(len(starts)):
        source = data[starts[number] : stops[number]]  # a slice stays within its array
        if len(source) >= len(lines) - at:
            raise ValueError("the lines do not fit")
        target = lines[at:]
        for step in range(len(source)):
            target[step] = source[step]
        target[len(source)] = _NEWLINE
        at += len(source) + 1
