"""Running a long-lived process: its log, and its end on a signal."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Protocol

from streamsketch.cli.tuning import tune_for_streaming
from streamsketch.text import printable

# Supervisors commonly send SIGKILL ten seconds after SIGTERM.
_STOP_SECONDS = 9


class _Closable(Protocol):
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


def run_until_signalled(start: Callable[[], _Closable]) -> None:
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    log_to_stderr()
    tune_for_streaming()
    process = start()
    while not stopping.wait(0.2):  # a signal that lands on another thread does not end a wait
        pass
    overdue = "stopped before the last write was done; the next start reads that part again"
    timer = threading.Timer(_STOP_SECONDS, _exit, [logging.WARNING, overdue])
    timer.daemon = True
    timer.start()
    process.close()
    _exit(logging.INFO, "stopped")


def _exit(level: int, message: str) -> None:
    logging.getLogger("streamsketch").log(level, message)
    sys.stderr.flush()
    os._exit(0)  # a thread that is stuck on a broker or in BLAS must not hold the process
