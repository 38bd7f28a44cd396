"""`event_id`: the hashes of the latest ids. The sketch holds them, so that a checkpoint does."""

from collections.abc import Iterable

import numpy as np
from xxhash import xxh3_64_intdigest

from streamsketch.sketch.arrays import Words

_CHUNK = 1 << 14


def hash_of(parts: Iterable[object]) -> int:
    return xxh3_64_intdigest(ascii([str(e) if type(e) is int else e for e in parts]).encode())


class EventIds:
    """Ids are noted while messages are read, and kept only if those are applied."""

    def __init__(self, stored: dict[str, tuple[Words, ...]], name: str, capacity: int) -> None:
        self._stored, self._name, self._capacity = stored, name, capacity
        self._kept = {number for chunk in stored.get(name, ()) for number in chunk.tolist()}
        self._noted: dict[int, None] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._kept or number in self._noted

    def are_new(self, numbers: list[int]) -> bool:
        own = set(numbers)
        return (
            len(own) == len(numbers)
            and own.isdisjoint(self._kept)
            and self._noted.keys().isdisjoint(own)
        )

    @property
    def has_noted(self) -> bool:
        return bool(self._noted)

    def note(self, numbers: Iterable[int]) -> None:
        self._noted.update(dict.fromkeys(numbers))

    def drop_noted(self) -> None:
        self._noted = {}

    def keep_noted(self) -> None:
        """Chunks are never changed in place, as cuts share them."""
        if not self._noted:
            return
        chunks, new = list(self._stored.get(self._name, ())), np.fromiter(self._noted, np.uint64)
        if chunks and len(chunks[-1]) < _CHUNK:
            new = np.concatenate([chunks.pop(), new])
        chunks.append(new)
        self._kept.update(self._noted)
        excess = sum(map(len, chunks)) - self._capacity
        while excess > 0:
            gone, rest = np.split(chunks[0], [excess])
            self._kept.difference_update(gone.tolist())
            chunks[:1], excess = [rest] * bool(len(rest)), excess - len(gone)
        self._stored[self._name], self._noted = tuple(chunks), {}
