"""An embedded Kafka-compatible broker (noida-db) on loopback, for where there is no real one."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamsketch.demo.extra import installed_file
from streamsketch.errors import BrokerError

_START_SECONDS = 30
# The shell waits for its input to close, which happens however this process ends.
_WATCHDOG = '"$@" & read _; kill -9 $!; wait'


def free_port() -> int:
    """The port is left in TIME_WAIT, so that the system does not give it out again soon."""
    with (
        socket.create_server(("127.0.0.1", 0)) as probe,
        socket.create_connection(probe.getsockname(), timeout=10),
    ):
        probe.accept()[0].close()
        return int(probe.getsockname()[1])


@contextmanager
def embedded_broker(folder: Path) -> Iterator[str]:
    """Yields the broker's address."""
    program, port = installed_file("noida-db", "noida_db/noida-db"), free_port()
    data = str(folder / "data")
    arguments = ["start", "--only", "kafka", "--kafka-port", str(port), "--data-dir", data]
    log = folder / "broker.log"
    with (
        log.open("wb") as output,
        subprocess.Popen(
            ["sh", "-c", _WATCHDOG, "sh", program, *arguments],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        ),
    ):
        _wait_for(port, log)
        yield f"127.0.0.1:{port}"


def _wait_for(port: int, log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        try:
            socket.create_connection(("127.0.0.1", port), timeout=1).close()
        except OSError:
            time.sleep(0.05)
        else:
            return
    said = log.read_text(errors="replace").strip()[-300:]
    raise BrokerError(f"the embedded broker did not start: {said or 'it printed nothing'}")
