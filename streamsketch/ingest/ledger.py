"""The live sketch and its progress, which change together under one lock."""

import copy
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from msgspec import UNSET

from streamsketch.errors import ServiceError
from streamsketch.ingest.notices import KeyWatch, mapping_notices
from streamsketch.sketch.arrays import SideName
from streamsketch.sketch.methods.factors import Factors
from streamsketch.sketch.pair import SketchPair
from streamsketch.storage.progress import Progress
from streamsketch.storage.summary import describe_sketch

_TURN_SECONDS = 3
# For work that no user is waiting on.
BACKGROUND_PATIENCE = 20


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

    def __init__(
        self, sketch: SketchPair, progress: Progress, key_watch: KeyWatch | None = None
    ) -> None:
        self.sketch = sketch
        self.progress = progress
        self.key_watch = key_watch
        # Copies, replaced whole after each change, so that any thread may read them with no lock.
        self.published = progress.copy()
        self.sketch_summary = describe_sketch(sketch)
        self.notices = self._notices()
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
            if sketch_too:
                self._latest = None  # or it would keep alive what the change replaces
            yield self.progress
            summary = describe_sketch(self.sketch) if sketch_too else self.sketch_summary
            if self.sketch_summary["exact"] and not summary["exact"]:
                self.progress.exact_until = time.time()
            elif summary["exact"]:  # again, once the sampled panes have left the window
                self.progress.exact_until = UNSET
            self.published, self.sketch_summary = self.progress.copy(), summary
            self.notices = self._notices()
            self.version += 1
            self._sketch_version += sketch_too
            self._torn = False

    @contextmanager
    def taking_turns(self, patience: float = _TURN_SECONDS) -> Iterator[None]:
        """For users of cuts, so that one old state is alive at a time. None waits for ever."""
        mine = self._turn.acquire(timeout=patience)
        try:
            yield
        finally:
            if mine:
                self._turn.release()

    def drifting_factors(self, sides: tuple[SideName, SideName]) -> Factors | None:
        with self._lock:
            return self.sketch.drifting_factors(*sides)

    def cut(self) -> Cut:
        """Later updates leave it alone. Ingestion waits only if the state must be copied."""
        with self._lock:
            if self._torn:
                raise ServiceError(
                    "an update failed halfway, so the sketch in memory cannot be trusted; "
                    "restart to resume from the checkpoint",
                    503,
                )
            latest = self._latest
            if latest is None or latest.version != self.version:
                # If only the offsets have changed, the same state serves with other coverage.
                sketch = copy.copy(latest.sketch) if latest else self.sketch.frozen()
                sketch.coverage, sketch.missed = self.progress.coverage(), self.progress.missed()
                sketch.remarks = self.notices
                latest = Cut(sketch, self.published, self.version, self._sketch_version)
                self._latest = latest
            return latest

    def _notices(self) -> tuple[str, ...]:
        of_keys = self.key_watch.notice if self.key_watch else None
        return (*mapping_notices(self.progress, self.sketch), *filter(None, [of_keys]))
