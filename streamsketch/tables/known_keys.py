"""The keys that a file has shown so far, so that one that returns is not read and hashed again."""

from collections.abc import Callable

import numpy as np

from streamsketch.sketch.arrays import Flags, Words
from streamsketch.tables import limits
from streamsketch.tables.block import Column, Texts

# Gives each cell's fingerprint, and whether it is ordinary: one that the report does not count.
ReadKeys = Callable[[Column], tuple[Words, Flags]]


class KnownKeys:
    """Holds the first ordinary keys, up to a limit. Common keys tend to arrive first."""

    def __init__(self) -> None:
        self._texts: Texts | None = None
        self._fingerprints: Words = np.empty(0, np.uint64)

    def fingerprints(self, column: Column, read: ReadKeys) -> Words:
        """Of each row."""
        cells, codes = column
        if not isinstance(cells, Texts):
            found, _ = read(column)
            return found[codes]
        from streamsketch.tables.arrow import chosen, positions_in

        places = positions_in(cells, self._texts)
        is_known = places >= 0
        # One known cell stands in for all, so that `read` still finds each row in its place.
        to_read = ~is_known
        stand_in = int(is_known.argmax())
        to_read[stand_in] = True
        renumbered = np.cumsum(to_read) - 1
        renumbered[is_known] = renumbered[stand_in]
        unread = chosen(cells, to_read)
        fresh, is_ordinary = read(Column(unread, renumbered[codes]))

        found = fresh.take(renumbered)
        found[is_known] = self._fingerprints[places[is_known]]
        is_new = is_ordinary & ~is_known[to_read]
        self._remember(chosen(unread, is_new), fresh[is_new])
        return found[codes]

    def _remember(self, texts: Texts, fingerprints: Words) -> None:
        from streamsketch.tables.arrow import joined

        if not texts or len(self._fingerprints) >= limits.KNOWN_KEYS:
            return
        parts = [texts] if self._texts is None else [self._texts, texts]
        if sum(part.array.nbytes for part in parts) <= limits.KNOWN_KEY_BYTES:
            self._texts = joined(parts)
            self._fingerprints = np.concatenate([self._fingerprints, fingerprints])
