"""The live sketch and its progress, which change together under one lock."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from streamsketch.errors import ServiceError
from streamsketch.sketch.pair import SketchPair
from streamsketch.storage.progress import Progress

_TURN_SECONDS = 3


@dataclass(frozen=True)
class Cut:
    """One consistent moment: the sketch holds exactly the messages that `progress` names.

    `version` counts changes of any kind, and `sketch_version` those that changed the sketch.
    """

    sketch: SketchPair
    progress: Progress
    version: int
    sketch_version: int


class Ledger:
    """The ingest thread alone writes, so it may read `sketch` and `progress` without the lock."""

    def __init__(self, sketch: SketchPair, progress: Progress) -> None:
        self.sketch = sketch
        self.progress = progress
        # A copy, replaced whole after each change, so that any thread may read it with no lock.
        self.published = progress.copy()
        self.version = 0
        self._sketch_version = 0
        self._lock = threading.Lock()
        self._turn = threading.Lock()
        self._latest: Cut | None = None
        self._torn = False

    @contextmanager
    def changing(self, sketch_too: bool = False) -> Iterator[Progress]:
        with self._lock:
            self._torn = True  # stays so if the change fails halfway
            yield self.progress
            self.published = self.progress.copy()
            self.version += 1
            self._sketch_version += sketch_too
            self._torn = False

    @contextmanager
    def taking_turns(self) -> Iterator[None]:
        """For users of cuts, so that one copy exists at a time. None waits long for another."""
        mine = self._turn.acquire(timeout=_TURN_SECONDS)
        try:
            yield
        finally:
            if mine:
                self._turn.release()

    def cut(self) -> Cut:
        """A copy that later updates leave alone. Ingestion waits only for the copying."""
        with self._lock:
            if self._torn:
                raise ServiceError(
                    "an update failed halfway, so the sketch in memory cannot be trusted; "
                    "restart to resume from the checkpoint",
                    503,
                )
            latest = self._latest
            if latest is None or latest.version != self.version:
                if latest is not None and latest.sketch_version == self._sketch_version:
                    sketch = copy.copy(latest.sketch)  # the same state, with other coverage
                else:
                    self._latest = latest = None  # free the old copy before making the new
                    sketch = self.sketch.copy()
                sketch.coverage = self.progress.coverage()
                latest = Cut(sketch, self.published, self.version, self._sketch_version)
                self._latest = latest
            return latest
