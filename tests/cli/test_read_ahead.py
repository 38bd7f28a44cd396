"""`multiply` reads in a second process, which must neither show nor outlive the first."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support.tools import COMMAND, environment, one_line_error

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the second process")

GOOD = "id,name,x\n" + "".join(f"u{n % 900},c{n * n % 17},{n % 5}\n" for n in range(60_000))
FLAGS = ["--row=id", "--column=name", "--value=x"]
NO_FORK = "def fork(): raise BlockingIOError\nos.fork = fork"
LITTLE_ROOM = "read_ahead._PACKET_BYTES = 1000\nread_ahead._MOST_PACKETS = 1"
SKETCH_FAILS = "def fail(*_): raise MemoryError\nread_ahead.Batch.write_to = fail"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    (tmp_path / "good").write_text(GOOD)
    (tmp_path / "late").write_text(GOOD + "u1,c1,one\nu1,c1,1\n")
    (tmp_path / "early").write_text("id,other\n1,2\n")
    monkeypatch.chdir(tmp_path)


def multiply_after(patch, *arguments, stdin=None):
    imports = "import os\nfrom streamsketch.cli import main\n"
    imports += "from streamsketch.cli.files import read_ahead"
    command = [sys.executable, "-c", f"{imports}\n{patch}\nmain()", "multiply", *arguments, *FLAGS]
    return subprocess.run(
        command, stdin=stdin, capture_output=True, text=True, env=environment(), timeout=120
    )


@pytest.mark.parametrize(
    ("names", "patch", "last_words"),
    [
        ("good good", "", "keys: 900 shared"),
        ("good late", "", "late, line 60002"),
        ("late early", "", "late, line 60002"),
        ("late early", SKETCH_FAILS, "out of memory"),
    ],
    ids=["no fault", "in B", "in both", "in the sketch first"],
)
def test_all_is_said_as_by_one_process(names, patch, last_words):
    alone = multiply_after(f"{NO_FORK}\n{patch}", *names.split())
    ahead = multiply_after(f"{LITTLE_ROOM}\n{patch}", *names.split())
    assert last_words in alone.stderr.splitlines()[-1]
    assert ahead.stdout == alone.stdout
    assert ahead.stderr == alone.stderr
    assert ahead.returncode == alone.returncode


def test_a_reader_that_dies_is_not_taken_for_the_end_of_the_file():
    patch = "from streamsketch.tables.layout import Layout\n"
    patch += "Layout.finish = lambda _: os.kill(os.getpid(), 9)"
    told = one_line_error(multiply_after(patch, "good"), 1)
    assert "good: the process that was reading it died" in told


def test_a_bug_in_the_reader_keeps_its_traceback():
    patch = "from streamsketch.tables.layout import Layout\nLayout.finish = lambda _: 1 / 0"
    result = multiply_after(patch, "good")
    assert (result.returncode, result.stdout) == (1, "")
    assert "ZeroDivisionError" in result.stderr
    assert "in _batches" in result.stderr


@contextmanager
def silent_pipe():
    reading, writing = os.pipe()
    try:
        yield reading
    finally:
        os.close(reading)
        os.close(writing)


def test_a_failure_does_not_wait_for_a_silent_pipe():
    with silent_pipe() as stdin:
        result = multiply_after(SKETCH_FAILS, "good", "-", stdin=stdin)
    assert "out of memory" in one_line_error(result, 1)


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -9)],
    ids=["Ctrl-C", "interrupted alone", "killed"],
)
def test_a_signal_ends_both_processes(send, number, status):
    command = [*COMMAND, "multiply", "good", "-", *FLAGS]
    with silent_pipe() as stdin:
        process = subprocess.Popen(
            command, stdin=stdin, stderr=subprocess.PIPE, text=True, start_new_session=True
        )
        assert process.stderr.readline().startswith("good: 60,000 rows")
        send(process.pid, number)
        # Standard error ends only when both have gone.
        _, told = process.communicate(timeout=60)
    assert (process.returncode, told.strip()) == (status, "")
