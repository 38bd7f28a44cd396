"""The records of some batches, as arrays of positions in their bytes.

A record is: length, attributes, timestamp delta, offset delta, key, value, headers. All numbers are
zigzag varints, and a length of −1 is null.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.kafka.adapter import UnreadableError
from streamsketch.kafka.fetch.batches import RecordBatch
from streamsketch.kafka.fetch.hops import record_edges
from streamsketch.messages.record import Record
from streamsketch.sketch.arrays import Indices

_LONGEST_VARINT_BITS = 70


class Records:
    """Those from `position` on. Only the values become Python objects."""

    def __init__(
        self, batches: Sequence[RecordBatch], bodies: Sequence[bytes | memoryview], position: int
    ) -> None:
        self._data = data = b"".join(bodies)
        firsts, nexts, counts, times, stamped = np.array([each[:5] for each in batches]).T
        count, lasts = int(counts.sum()), np.cumsum(counts) - 1
        edges = record_edges(data, count) if count <= len(data) else None
        if edges is None or (edges[1::2][lasts] != np.cumsum([*map(len, bodies)])).any():
            raise _misfit(batches)
        octets, ends = np.frombuffer(data, np.uint8), edges[1::2]
        time_deltas, at = _varints(octets, edges[::2] + 1)
        offset_deltas, at = _varints(octets, at)
        key_sizes, keys = _varints(octets, at)
        sizes, starts = _varints(octets, keys + key_sizes.clip(0, len(data)))
        stops, offsets = starts + sizes.clip(0, len(data)), offset_deltas + firsts.repeat(counts)
        if (
            (stops >= ends).any()
            or min(key_sizes.min(), sizes.min()) < -1
            or offset_deltas.min() < 0
            or (offsets[1:] <= offsets[:-1]).any()
            or (offsets[lasts] >= nexts).any()
        ):
            raise _misfit(batches)
        kept = slice(offsets.searchsorted(position), None)
        self._times = (times.repeat(counts) + time_deltas * (1 - stamped).repeat(counts))[kept]
        self._offsets, self._keys, self._key_sizes = offsets[kept], keys[kept], key_sizes[kept]
        self._headers, self._ends = stops[kept], ends[kept]
        self.longest = int(sizes.max())
        self._has_headers = bool(octets[self._headers].any())
        spans = zip(starts[kept].tolist(), self._headers.tolist(), strict=True)
        self.values: list[bytes | None] = [data[start:stop] for start, stop in spans]
        for index in np.flatnonzero(sizes[kept] < 0).tolist():
            self.values[index] = None

    def record(self, index: int) -> Record:
        start, size = self._keys.item(index), self._key_sizes.item(index)
        key = None if size < 0 else self._data[start : start + size]
        return Record(self._offsets.item(index), self._times.item(index), self.values[index], key)

    def timestamps(self, start: int, stop: int) -> NDArray[np.int64]:
        return self._times[start:stop]  # type: ignore[no-any-return]

    def headers(self, index: int) -> Sequence[tuple[str, bytes | None]]:
        if not self._has_headers:
            return ()
        data, found = self._data[self._headers.item(index) : self._ends.item(index)], []
        try:
            count, at = _varint(data, 0)
            for _ in range(count):
                name, at = _sized(data, at)
                value, at = _sized(data, at)
                found.append(((name or b"").decode(), value))
        except UnicodeError:
            raise InputError("the name of a header is not UTF-8", "malformed") from None
        except IndexError:
            raise InputError("the headers are cut short", "malformed") from None
        return found


def _varints(octets: NDArray[np.uint8], at: Indices) -> tuple[Indices, Indices]:
    """The number at each position, and the positions after them."""
    read = octets.take(at, mode="clip")
    words, at, shift = (read & 127).astype(np.uint64), at + 1, 0
    while (going := read > 127).any():
        if (shift := shift + 7) == _LONGEST_VARINT_BITS:
            raise UnreadableError("a record has a number that does not end")
        read = octets.take(at, mode="clip") * going
        words |= (read & 127).astype(np.uint64) << np.uint64(shift)
        at += going
    return (words >> np.uint64(1)).view(np.intp) ^ -(words.view(np.intp) & 1), at


def _varint(data: bytes, at: int) -> tuple[int, int]:
    word = 0
    for shift in range(0, _LONGEST_VARINT_BITS, 7):
        word, at = word | (data[at] & 127) << shift, at + 1
        if data[at - 1] < 128:
            return word >> 1 ^ -(word & 1), at
    raise IndexError


def _sized(data: bytes, at: int) -> tuple[bytes | None, int]:
    size, at = _varint(data, at)
    if at + size > len(data):
        raise IndexError
    return (None, at) if size < 0 else (data[at : at + size], at + size)


def _misfit(batches: Sequence[RecordBatch]) -> UnreadableError:
    return UnreadableError(f"at offset {batches[0].first_offset}, the records do not fit the batch")
