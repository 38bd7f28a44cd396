"""The folder that holds a service's checkpoint and the one before it. One process owns it."""

import fcntl
import logging
import os
import time
from pathlib import Path

from streamsketch.errors import (
    IncompatibleError,
    InputError,
    NewerSnapshotError,
    ServiceError,
    SnapshotError,
)
from streamsketch.ingest.ledger import LedgerCut
from streamsketch.sketch.pair import SketchPair
from streamsketch.storage import snapshot
from streamsketch.storage.atomic import PARTIAL_SUFFIX, replacing
from streamsketch.storage.inputs import named_topics
from streamsketch.storage.progress import Progress

log = logging.getLogger("streamsketch")

_WAY_OUT = "restore the old setting, or use an empty state folder to rebuild from the topics"


class StateDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.npz"
        self._previous = path / "checkpoint.previous.npz"
        self.recovery: str | None = None
        # Whether the checkpoint holds just what `resume` gave.
        self.is_current = False
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise ServiceError(f"cannot use {path} as the state folder: {error.strerror}") from None
        try:
            # The kernel drops the lock with the process, so a crash leaves nothing stale.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise ServiceError(
                f"the state folder {path} is in use by another server; each needs its own"
            ) from None

    def close(self) -> None:
        os.close(self._lock)

    def resume(self, empty: SketchPair, wanted: Progress) -> tuple[SketchPair, Progress] | None:
        """The newest sound checkpoint, if it fits the settings. None if there never was one."""
        damage: list[str] = []
        for file in (self.checkpoint, self._previous):
            if not file.exists():  # a crash between the two renames leaves only the previous one
                continue
            try:
                sketch, progress = snapshot.load(file)
            except NewerSnapshotError:
                raise
            except SnapshotError as error:
                damage.append(str(error))
                continue
            stored = sketch.limits, sketch.window, progress and progress.copy()
            resumed = fitted(sketch, progress, empty, wanted, file)
            self.is_current = file == self.checkpoint and stored == (
                resumed[0].limits,
                resumed[0].window,
                resumed[1],
            )
            if damage:
                self._set_aside(damage[0])
            return resumed
        if damage:
            raise SnapshotError(
                f"{'; '.join(damage)}. Put a saved /v1/snapshot in place of {self.checkpoint}, "
                "or use an empty state folder to rebuild from the topics"
            )
        return None

    def write(self, cut: LedgerCut) -> int:
        """Replace the checkpoint, and return its size."""
        for leftover in self.path.glob(f"{self.checkpoint.name}.*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        with replacing(self.checkpoint, keep_old_as=self._previous) as file:
            snapshot.write(file, cut.sketch, cut.progress)
            return file.tell()

    def _set_aside(self, damage: str) -> None:
        """Otherwise the next write would keep the damaged file in place of the sound one."""
        self.checkpoint.replace(self.path / "checkpoint.damaged.npz")
        self.recovery = f"{damage}; resumed from the checkpoint before it, and read the rest again"
        log.warning("%s", self.recovery)


def fitted(
    sketch: SketchPair, progress: Progress | None, empty: SketchPair, wanted: Progress, file: Path
) -> tuple[SketchPair, Progress]:
    if progress is None:
        raise IncompatibleError(
            f"{file} is a saved sketch with no offsets, not a checkpoint; see --initial"
        )
    try:
        sketch.require_like(empty, str(file), "the configuration")
        direct = progress.upstream is None and wanted.upstream is None
        if not direct and (len(progress.hops()), [*progress.topics]) != (
            len(wanted.hops()),
            [*wanted.topics],
        ):
            raise IncompatibleError(
                f"{file} was read from {sorted(progress.topics)}, "
                f"but the configuration reads {sorted(wanted.topics)}"
            )
        if wanted.origin.inputs not in ({}, progress.origin.inputs):
            for name in {*named_topics(wanted.origin.inputs)} - progress.origin.topics.keys():
                progress.require_unread(name)
            progress.origin.change_inputs(
                wanted.origin.inputs, direct, str(file), "the configuration"
            )
        # Limits may change between runs, as long as what is held still fits them.
        before, resized = sketch.fullness, sketch.resized(empty)
    except IncompatibleError as error:
        raise IncompatibleError(f"{error}; {_WAY_OUT}") from None
    except InputError as error:
        raise IncompatibleError(f"{file} does not fit the limits: {error}") from None
    after = resized.fullness
    if (
        (after.rate or 0) < (before.rate or 0)
        or after.omitted_keys > before.omitted_keys
        or before.exact > after.exact
    ):
        log.warning(
            "%s does not fit the memory, so the sampling rate is now %.3g", file, after.rate
        )
    if before.exact and not after.exact:
        progress.exact_until = time.time()
    return resized, progress
