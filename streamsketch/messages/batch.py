"""Gathering many messages into a few checked updates, with the bad ones left out whole."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np

from streamsketch.errors import InputError
from streamsketch.messages.documents import MAX_MESSAGE_BYTES, decode_document
from streamsketch.messages.mapping import FieldMapping
from streamsketch.messages.native import Cell, Parsed, parse_native
from streamsketch.messages.shapes import Shape, shapes_for
from streamsketch.sketch.arrays import Indices
from streamsketch.sketch.columns import encode_columns
from streamsketch.sketch.side import SideWriter
from streamsketch.sketch.updates import Cells, Update

# Below this many messages, setting up arrays costs more than it saves.
_SHORTEST_RUN = 16
_MAX_LOOSE_CELLS = 1 << 16


class SideBatch:
    """Updates that wait to be applied to one side, and the new columns that they were promised."""

    def __init__(self, side: SideWriter, mapping: FieldMapping | None) -> None:
        self.mapping = mapping
        self._side = side
        self._promised: dict[str, None] = {}
        self._cells: list[Cell] = []
        self._updates: list[tuple[Update, Indices | None]] = []

    def check(
        self, data: Any, parse: Callable[[Any, float], Parsed] | None = None
    ) -> tuple[Parsed, list[str], Indices | None]:
        parse = parse or (self.mapping.parse if self.mapping else parse_native)
        parsed, index = parse(data, self._side.max_value), self._side.index
        if isinstance(parsed, list):
            return parsed, index.admit([cell[1] for cell in parsed], self._promised), None
        found = index.find(parsed.names)
        return parsed, index.admit(parsed.names, self._promised, found), found

    def accept(self, parsed: Parsed, new_names: list[str], found: Indices | None) -> int:
        """Keep what `check` returned, and count its cells."""
        if new_names:
            self._promised.update(dict.fromkeys(new_names))
        if not isinstance(parsed, list):
            self._updates.append((parsed, found))
            return parsed.values.size
        self._cells += parsed
        if len(self._cells) > _MAX_LOOSE_CELLS:
            self.seal()
        return len(parsed)

    def seal(self) -> None:
        """Turn loose cells into arrays: the last work that needs no lock."""
        if self._cells:
            keys, names, values = zip(*self._cells, strict=True)
            cells = np.array(keys, np.uint64), *encode_columns(names), np.array(values, float)
            self._updates.append((Cells(*cells), None))
            self._cells = []

    def apply(self) -> None:
        self._side.adopt(self._side.reserve(list(self._promised)))
        for update, found in self._updates:
            self._side.apply(update, found)


class Batch:
    """One topic's messages. A topic may feed both sides, and a message must then suit both."""

    def __init__(self, sides: list[SideBatch], typed: bool = True) -> None:
        self._sides = sides
        self._shapes = shapes_for(sides[0].mapping) if typed and len(sides) == 1 else ()
        self._rejected: list[tuple[int, InputError]] = []
        self.applied = 0
        self.cells = 0

    def read(self, payloads: Sequence[bytes | None]) -> list[tuple[int, InputError]]:
        """Take the good messages, in order, and return the position and fault of each bad one."""
        self._rejected, position = [], 0
        oversized = max(map(len, filter(None, payloads)), default=0) > MAX_MESSAGE_BYTES
        shapely = (
            [None if each and len(each) > MAX_MESSAGE_BYTES else each for each in payloads]
            if oversized
            else payloads
        )
        while position < len(payloads):
            for shape in self._shapes:
                if records := shape.decode_run(shapely, position):
                    self._read_run(position, shape, records)
                    position += len(records)
                    break
            else:
                self._read_one(position, decode_document, payloads[position])
                position += 1
        for side in self._sides:
            side.seal()
        return self._rejected

    def apply(self) -> None:
        for side in self._sides:
            side.apply()

    def _read_run(self, start: int, shape: Shape, records: list[Any]) -> None:
        if len(records) >= _SHORTEST_RUN:
            try:
                checked = self._sides[0].check(records, shape.to_update)
            except InputError:
                pass
            else:
                self.cells += self._sides[0].accept(*checked)
                self.applied += len(records)
                return
        # From the records, so that a message's fate never depends on its neighbours.
        for position, record in enumerate(records, start):
            self._read_one(position, msgspec.to_builtins, record)

    def _read_one(self, position: int, decode: Callable[[Any], Any], message: object) -> None:
        try:
            document = decode(message)
            checked = [side.check(document) for side in self._sides]
        except InputError as fault:
            # A fresh error, as the traceback would keep the whole document alive.
            self._rejected.append((position, InputError(str(fault), fault.reason)))
            return
        for side, each in zip(self._sides, checked, strict=True):
            self.cells += side.accept(*each)
        self.applied += 1
