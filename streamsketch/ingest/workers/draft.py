"""The partial that a worker is filling: its sketch, the offsets in it, and the messages for it."""

from dataclasses import replace

import numpy as np

from streamsketch.ingest.ledger import Ledger
from streamsketch.ingest.workers.rate import Rates
from streamsketch.sketch.arrays import SIDES, Indices, SideName
from streamsketch.sketch.column_index import ColumnIndex
from streamsketch.sketch.methods.state import Draft, Piece
from streamsketch.sketch.pair import SketchPair
from streamsketch.sketch.rounding import Rounding
from streamsketch.sketch.windows.pair import WindowedPair
from streamsketch.sketch.windows.pane import PaneIndex
from streamsketch.storage.partials import Timed, encode_part
from streamsketch.storage.progress import Cursor, Partition, Progress, TopicProgress

_Indexes = dict[SideName, ColumnIndex]


class _Outbox:
    """One draft, and what the servers have heard of it."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._announced = self._announcing = dict.fromkeys(SIDES, 0)
        self._sampling = False
        self._sent: list[tuple[Rounding, Indices]] = []

    def follow(self, rate: float) -> None:
        self._draft.follow(rate)
        self._sampling = True

    def pieces(
        self, indexes: _Indexes, rounding: dict[SideName, Rounding], room: int
    ) -> list[Piece]:
        pieces, self._sent = list[Piece](), []
        self._announcing = {name: len(index) for name, index in indexes.items()}
        for name, index in indexes.items():
            new = np.arange(self._announced[name], len(index))
            # While all is exact, servers must also hear of large updates that cancelled here.
            new = new if self._sampling else np.union1d(new, rounding[name].columns)
            for piece in self._draft.pieces(index, new, room):
                self._sent.append((rounding[name], positions := index.find(piece.columns)))
                if piece.form == "sketch":  # a server counts cells itself
                    piece.arrays.update(rounding[name].arrays(positions))
                pieces.append(piece)
        return pieces

    def delivered(self) -> None:
        for rounding, positions in self._sent:
            rounding.forget(positions)
        self._announced, self._sent = self._announcing, []
        self._draft.clear()


class PartialDraft:
    """`ledger` takes messages as a server's does. Its cursors start at the committed offsets."""

    def __init__(self, empty: SketchPair, progress: Progress) -> None:
        sketch = empty.copy()
        # By pane, or one under None.
        self._outboxes: dict[int | None, _Outbox] = {}
        self._rates: Rates = {}
        if isinstance(sketch, WindowedPair):
            sketch.new_draft = self._new_draft
        else:
            draft = self._outboxed(None, sketch)
            for side in sketch.sides.values():
                side.sink = draft
        self.ledger = Ledger(sketch, progress)
        # The first goes out even if empty, so that servers learn of the topics and any gap.
        self._first = True
        self._sending: list[int | None] = []

    def cursors(self) -> dict[Partition, Cursor]:
        """What to commit with the messages. Empty if there is nothing to send."""
        return self._read().cursors()

    def follow(self, rates: Rates) -> None:
        self._rates = rates
        for pane in rates.keys() & self._outboxes.keys():
            self._outboxes[pane].follow(rates[pane])

    def messages(self, room: int) -> list[bytes]:
        sketch, read = self.ledger.sketch, self._read()
        sources: dict[int | None, tuple[_Indexes, dict[SideName, Rounding]]]
        sources, timed = {None: (sketch.columns, sketch.rounding)}, None
        if isinstance(sketch, WindowedPair):
            self._outboxes = {number: self._outboxes[number] for number in sketch.panes}
            changed = {number: pane for number, pane in sketch.panes.items() if pane.updates}
            timed = Timed(sketch.window, {number: e.updates for number, e in changed.items()})
            sources = {
                number: ({s: PaneIndex(pane, e) for s, e in sketch.columns.items()}, pane.rounding)
                for number, pane in changed.items()
            }
        self._sending = [*sources]
        pieces = [
            replace(piece, pane=pane)
            for pane, source in sources.items()
            for piece in self._outboxes[pane].pieces(*source, room)
        ]
        return [
            encode_part(sketch.spec, read, piece, number == max(1, len(pieces)), timed)
            for number, piece in enumerate(pieces or [None], 1)
        ]

    def committed(self) -> Progress:
        """Begin the next partial, and return what this one held."""
        read, progress, sketch = self._read(), self.ledger.progress, self.ledger.sketch
        for name, topic in progress.topics.items():
            for cursor in topic.cursors.values():
                cursor.start = cursor.position
            progress.topics[name] = TopicProgress(topic.id, cursors=topic.cursors)
        for number in self._sending:
            self._outboxes[number].delivered()
        if isinstance(sketch, WindowedPair):
            sketch.window = replace(sketch.window, expired=0)
            for pane in sketch.panes.values():
                pane.updates = 0
        self._sending, self._first = [], False
        return read

    def _new_draft(self, pane: int) -> Draft:
        return self._outboxed(pane, self.ledger.sketch)

    def _outboxed(self, pane: int | None, sketch: SketchPair) -> Draft:
        draft = sketch.state.draft()
        outbox = self._outboxes[pane] = _Outbox(draft)
        if pane in self._rates:
            outbox.follow(self._rates[pane])
        return draft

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
