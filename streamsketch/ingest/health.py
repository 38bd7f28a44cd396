"""The service's state, and all that moves it.

    starting ──connected──▶ running ◀──progressed── disconnected, stalled
       │  ▲                  │  └───────lost, stall─────▶ │
       │  └─ waits for a     └──halt──▶ halted ◀──halt────┘
       │     missing topic
       └─────────lost──────────▶ disconnected

`stalled` means that there is work, no progress and no error. The loop then makes new clients.
`halted` is final: a person must choose the way on, so the process stays up and alive to say why.
Liveness fails only where a restart can help: the ingest thread crashed, hangs, or gets nothing
from a partition that has messages to give.

The ingest thread writes and any thread reads, so each field is replaced whole, never edited.
Only `check` runs on another thread, as the ingest thread cannot report that it hangs.
"""

import logging
import time
from typing import Literal, NamedTuple

from streamsketch.ingest.survey import Compaction, Survey
from streamsketch.storage.progress import Partition, Progress

log = logging.getLogger("streamsketch")

State = Literal["starting", "running", "stalled", "disconnected", "halted"]
STALL_SECONDS = 20
_REPEAT_SECONDS = 60


class Condition(NamedTuple):
    state: State
    error: str | None = None


class StalledError(Exception):
    """There is work and no progress. New clients may help."""


class Health:
    def __init__(self, stall_seconds: float) -> None:
        self._reported = Condition("starting")
        self._stall: str | None = None
        self.survey: Survey | None = None
        # The latest one taken while the logs were known to continue the sketch.
        self.proven_survey: Survey | None = None
        self.compaction = Compaction()
        self._stall_seconds = stall_seconds
        self._crashed = False
        self._started = self._last_beat = self._rebuilt_at = time.monotonic()
        self._last_logged = 0.0
        # For each partition with readable messages: its position, and since when it has had it.
        self._waiting: dict[Partition, tuple[int, float]] = {}
        # For each partition: an end offset not yet reached, and when the log had that end.
        self._chasing: dict[Partition, tuple[int, float]] = {}
        self._caught_up: dict[Partition, float] = {}

    @property
    def condition(self) -> Condition:
        reported, stall = self._reported, self._stall
        return Condition("stalled", stall) if stall and not reported.error else reported

    @property
    def troubled(self) -> bool:
        return self._reported.state in ("disconnected", "stalled")

    @property
    def uptime(self) -> float:
        return time.monotonic() - self._started

    def caught_up_at(self, partition: Partition) -> float | None:
        """The latest moment such that all published before it has been read."""
        return self._caught_up.get(partition)

    def connected(self) -> None:
        """After trouble, a connection proves nothing while messages wait."""
        if not (self.troubled and self._waiting):
            self.progressed()

    def progressed(self) -> None:
        self._move(Condition("running"), logging.INFO)

    def stall(self, cause: str) -> None:
        self._rebuilt_at = time.monotonic()
        self._move(Condition("stalled", f"{cause}; connecting anew"), logging.WARNING)

    def require_progress(self) -> None:
        patient = time.monotonic() - self._rebuilt_at < STALL_SECONDS
        if not patient and (cause := self._unmoved(STALL_SECONDS)):
            raise StalledError(cause)

    def check(self) -> None:
        before, self._stall = self.condition, self._no_progress(STALL_SECONDS)
        if (now := self.condition).state != before.state:
            level = logging.WARNING if now.error else logging.INFO
            log.log(level, "%s", ": ".join(filter(None, now)))

    def lost(self, cause: str) -> None:
        self._waiting = {}
        self._move(Condition("disconnected", cause), logging.WARNING)

    def missing_topic(self, cause: str) -> None:
        self._waiting = {}
        self._move(Condition("disconnected" if self.survey else "starting", cause), logging.WARNING)

    def halt(self, cause: str) -> None:
        self.survey = None  # it may be of logs that are gone
        self._move(Condition("halted", cause), logging.ERROR)

    def crash(self, error: BaseException) -> None:
        self._crashed = True
        self.halt(f"the ingest thread died: {error!r:.300}. Restart to resume from the checkpoint")

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    def observe(self, survey: Survey, progress: Progress, proven: bool) -> None:
        """Messages behind an open transaction are lag, but are not ours to read yet."""
        waiting, caught_up, ends = {}, dict(self._caught_up), survey.all_ends
        for partition, position in survey.positions(progress).items():
            latest = ends[partition], survey.taken_at
            for end, at in (self._chasing.setdefault(partition, latest), latest):
                if position >= end:
                    caught_up[partition], self._chasing[partition] = at, latest
        for partition, position in progress.positions().items():
            if position < survey.stable.get(partition, 0):
                before = self._waiting.get(partition)
                unmoved = before is not None and before[0] == position
                waiting[partition] = before if before and unmoved else (position, survey.taken_at)
        self._waiting, self._caught_up, self.survey = waiting, caught_up, survey
        if proven:
            self.proven_survey = survey

    def liveness_fault(self) -> str | None:
        if self._reported.state == "halted":
            return self._reported.error if self._crashed else None
        return self._no_progress(self._stall_seconds)

    def _no_progress(self, seconds: float) -> str | None:
        if (silent := time.monotonic() - self._last_beat) > seconds:
            return f"the ingest thread has not responded for {silent:.0f} s"
        return self._unmoved(seconds)

    def _unmoved(self, seconds: float) -> str | None:
        now = time.monotonic()
        for partition, (position, since) in self._waiting.items():
            if now - since > seconds:
                return f"{partition} has lag but has stood at {position} for {now - since:.0f} s"
        return None

    def _move(self, new: Condition, level: int) -> None:
        old, now = self._reported, time.monotonic()
        if old.state == "halted" or new == old:
            return
        self._reported = new
        if new.state != old.state or not old.error or now - self._last_logged > _REPEAT_SECONDS:
            self._last_logged = now
            log.log(level, "%s", ": ".join(filter(None, new)))
