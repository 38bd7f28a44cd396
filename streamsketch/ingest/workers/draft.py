"""The partial that a worker is filling: its sketch, the offsets in it, and the messages for it."""

import numpy as np

from streamsketch.ingest.ledger import Ledger
from streamsketch.sketch.arrays import SIDES, Indices
from streamsketch.sketch.methods.state import Piece
from streamsketch.sketch.pair import SketchPair
from streamsketch.storage.partials import encode_part
from streamsketch.storage.progress import Cursor, Partition, Progress, TopicProgress


class PartialDraft:
    """`ledger` takes messages as a server's does. Its cursors start at the committed offsets."""

    def __init__(self, empty: SketchPair, progress: Progress) -> None:
        sketch = empty.copy()
        self._state = sketch.state.draft()
        for side in sketch.sides.values():
            side.sink = self._state
        self.ledger = Ledger(sketch, progress)
        self._announced_columns = dict.fromkeys(SIDES, 0)
        # The first goes out even if empty, so that servers learn of the topics and any gap.
        self._first = True
        self._sampling = False
        self._sent: list[tuple[Piece, Indices]] = []

    def cursors(self) -> dict[Partition, Cursor]:
        """What to commit with the messages. Empty if there is nothing to send."""
        return self._read().cursors()

    def follow(self, rate: float) -> None:
        self._state.follow(rate)
        self._sampling = True

    def messages(self, room: int) -> list[bytes]:
        sketch, read, pieces = self.ledger.sketch, self._read(), list[Piece]()
        for name, index in sketch.columns.items():
            new = np.arange(self._announced_columns[name], len(index))
            # While all is exact, servers must also hear of large updates that cancelled here.
            new = new if self._sampling else np.union1d(new, sketch.rounding[name].columns)
            pieces += self._state.pieces(index, new, room)
        self._sent = [(piece, sketch.columns[piece.side].find(piece.columns)) for piece in pieces]
        for piece, positions in self._sent:
            if piece.form == "sketch":  # a server counts cells itself
                piece.arrays.update(sketch.rounding[piece.side].arrays(positions))
        return [
            encode_part(sketch.spec, read, piece, last=number == max(1, len(pieces)))
            for number, piece in enumerate(pieces or [None], 1)
        ]

    def committed(self) -> Progress:
        """Begin the next partial, and return what this one held."""
        read, progress = self._read(), self.ledger.progress
        for name, topic in progress.topics.items():
            for cursor in topic.cursors.values():
                cursor.start = cursor.position
            progress.topics[name] = TopicProgress(topic.id, cursors=topic.cursors)
        for name, index in self.ledger.sketch.columns.items():
            self._announced_columns[name] = len(index)
        for piece, positions in self._sent:
            self.ledger.sketch.rounding[piece.side].forget(positions)
        self._state.clear()
        self._sent = []
        self._first = False
        return read

    def _read(self) -> Progress:
        read = self.ledger.progress.copy()
        read.closed, read.gaps = [], []
        for topic in read.topics.values():
            topic.cursors = {
                number: cursor
                for number, cursor in topic.cursors.items()
                if self._first or cursor.position > cursor.start
            }
        return read
