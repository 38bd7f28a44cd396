"""Running a long-lived process: its log, and its end on a signal or a lasting fault."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from streamsketch.cli.tuning import tune_for_streaming
from streamsketch.text import printable

if TYPE_CHECKING:
    from streamsketch.ingest.health import Health

# Supervisors commonly send SIGKILL ten seconds after SIGTERM.
_STOP_SECONDS = 9
# A supervisor that watches /healthz acts first. Compose and systemd act only on an exit.
_UNHEALTHY_SECONDS = 60
_TURN_SECONDS = 0.2


class _Process(Protocol):
    health: "Health"

    def close(self) -> None: ...


class _OneLineFormatter(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def log_to_stderr(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLineFormatter("%(asctime)s %(levelname)s %(message)s", "%FT%TZ"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("streamsketch").setLevel(level)


def run_until_signalled(start: Callable[[], _Process]) -> None:
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    log_to_stderr()
    tune_for_streaming()
    process = start()
    fault = _watch(process.health, stopping)
    status = int(fault is not None)
    if fault:
        logging.getLogger("streamsketch").error("exiting, so as to be restarted: %s", fault)
    overdue = "stopped before the last write was done; the next start reads that part again"
    timer = threading.Timer(_STOP_SECONDS, _exit, [logging.WARNING, overdue, status])
    timer.daemon = True
    timer.start()
    process.close()
    _exit(logging.INFO, "stopped", status)


def _watch(health: "Health", stopping: threading.Event) -> str | None:
    """Until a signal comes, or a fault that only a restart can mend has lasted."""
    # Counted in turns: a process that was frozen has not had the time to recover.
    turns = 0
    while not stopping.wait(_TURN_SECONDS):  # a signal on another thread does not end a wait
        health.check()
        fault = health.liveness_fault()
        turns = turns + 1 if fault else 0
        if turns * _TURN_SECONDS > _UNHEALTHY_SECONDS:
            return fault
    return None


def _exit(level: int, message: str, status: int) -> None:
    logging.getLogger("streamsketch").log(level, message)
    sys.stderr.flush()
    os._exit(status)  # a thread that is stuck on a broker or in BLAS must not hold the process
