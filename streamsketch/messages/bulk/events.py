"""Many events at once: following a path into each, choosing some, and opening their lists."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamsketch.messages.bulk import vectors
from streamsketch.messages.bulk.decoding import Chunk
from streamsketch.messages.bulk.tree import Tree
from streamsketch.messages.events import ABSENT, RECORD_PARTS, Event, is_within
from streamsketch.sketch.arrays import Flags, Indices

# With more elements a message is odd, and is held against the limit on cells.
_MOST_CELLS = 2048


class Scope(NamedTuple):
    """Event i has `objects[at[i]]`. With no `at`, it has `objects[i]`."""

    name: str
    tree: Tree
    objects: list[Any]
    at: Indices | None = None

    def rows(self, rows: Indices) -> "Scope":
        return self._replace(at=rows if self.at is None else self.at[rows])


@dataclass(frozen=True)
class Events:
    chunk: Chunk
    odd: Flags  # of the chunk's messages
    places: Indices
    body: Scope
    elements: tuple[Scope, ...] = ()  # the innermost first
    change: Scope | None = None
    # The heads of the paths that lead into the change event, and not into its row.
    of_change: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.places)

    def doubt(self, which: Flags) -> None:
        self.odd[self.places[which] >> 1] = True

    def shared(self, path: str) -> tuple[list[Any], Indices | None]:
        """The fields, and each event's position among them if several have the same one."""
        for name, tree, objects, at in self.elements:
            if is_within(path, name):
                return objects if path == name else tree.find(objects, path[len(name) + 1 :]), at
        if (head := path.partition(".")[0]) in RECORD_PARTS:
            return self._of_records(path)
        _, tree, objects, at = self.change if self.change and head in self.of_change else self.body
        return tree.find(objects, path), at

    def get(self, path: str) -> list[Any]:
        fields, at = self.shared(path)
        return fields if at is None else list(map(fields.__getitem__, at.tolist()))

    def kept(self, kept: Flags) -> "Events":
        if kept.all():
            return self
        events = self._rows(np.flatnonzero(kept))
        if self.body.at is None:
            objects = vectors.chosen(self.body.objects, kept)
            return replace(events, body=self.body._replace(objects=objects))
        return events

    def each(self, path: str, tree: Tree, width: int) -> "Events":
        """One event for each element of the list. `tree` is the elements'."""
        self.doubt(vectors.flagged(lists := self.get(path), ABSENT))
        lists = [() if each is ABSENT or each is None else each for each in lists]
        lengths = np.fromiter(map(len, lists), np.intp, len(lists))
        crowded = width * np.bincount(self.places, lengths)[self.places] > _MOST_CELLS
        self.doubt(crowded)
        lengths[crowded] = 0
        elements = list(itertools.chain.from_iterable(vectors.chosen(lists, ~crowded)))
        events = self._rows(np.arange(len(self)).repeat(lengths))
        return replace(events, elements=(Scope(path, tree, elements), *events.elements))

    def _rows(self, rows: Indices) -> "Events":
        return replace(
            self,
            places=self.places[rows],
            body=self.body.rows(rows),
            elements=tuple(each.rows(rows) for each in self.elements),
            change=self.change and self.change.rows(rows),
        )

    def _of_records(self, path: str) -> tuple[list[Any], Indices]:
        messages, at = np.unique(self.places >> 1, return_inverse=True)
        chunk = self.chunk
        found = vectors.tried(lambda n: Event(chunk.message(n), None).get(path), messages.tolist())
        self.odd[messages[vectors.flagged(found, vectors.FAULT)]] = True
        return [ABSENT if each is vectors.FAULT else each for each in found], at
