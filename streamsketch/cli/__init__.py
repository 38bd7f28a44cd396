"""The command line. Each command imports what it needs when it runs, so `--help` is quick."""

import atexit
import gc
import logging
import os
import sys
from typing import NoReturn

import typer

from streamsketch.cli.app import app
from streamsketch.cli.output import complain
from streamsketch.errors import StreamsketchError, UsageError

_FAILURE, _WRONG_USAGE, _INTERRUPTED = 1, 2, 130


def main() -> NoReturn:
    """Run a command, and turn each failure into one line and an exit status."""
    atexit.register(gc.freeze)  # a last search for cycles would take a tenth of a short command
    # The client logs every retry. What matters reaches the user as an error of ours.
    logging.getLogger("kafka").propagate = False
    try:
        status = app(sys.argv[1:] or ["--help"], prog_name="streamsketch", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    except StreamsketchError as error:
        _fail(str(error), _WRONG_USAGE if isinstance(error, UsageError) else _FAILURE)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit flushes again
        sys.exit(_FAILURE)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), _FAILURE)
    except MemoryError:
        _fail("out of memory; lower --size or --max-columns", _FAILURE)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(_INTERRUPTED)
    sys.exit(status or 0)


def _fail(message: str, status: int) -> NoReturn:
    complain("error", message)
    sys.exit(status)
