"""The HTTP socket, and the thread that serves it."""

import ipaddress
import socket
import threading

import uvicorn
from fastapi import FastAPI

from streamsketch.errors import ServiceError, UsageError
from streamsketch.kafka.settings import split_address
from streamsketch.service.config import Config

_GRACE_SECONDS = 1


class Listener:
    """Binds at once, so that a wrong address stops the start before anything is written."""

    def __init__(self, config: Config, default_address: str) -> None:
        address = config.settings.listen or default_address
        host, port = split_address(address, "the address to listen on")
        try:
            family, kind, protocol, _, target = socket.getaddrinfo(
                host, port, type=socket.SOCK_STREAM
            )[0]
            if not (
                ipaddress.ip_address(target[0]).is_loopback
                or config.token
                or config.settings.no_auth
            ):
                raise UsageError(
                    f"listening on {address} would show the data to the network; "
                    "set STREAMSKETCH_TOKEN, or pass --no-auth if that is meant"
                )
            bound = socket.create_server(target, family=family, backlog=1024)
        except (OSError, UnicodeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
            raise ServiceError(f"cannot listen on {address}: {cause}") from None
        # asyncio turns off Nagle's 40 ms delay only on a socket that names its protocol.
        self._socket = socket.socket(family, kind, protocol, bound.detach())
        self.url = f"http://{address.rpartition(':')[0]}:{self._socket.getsockname()[1]}"
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None

    def start(self, app: FastAPI) -> None:
        settings = uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            lifespan="off",
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        server = uvicorn.Server(settings)
        thread = threading.Thread(
            target=server.run, args=([self._socket],), name="http", daemon=True
        )
        thread.start()
        self._running = server, thread

    def close(self) -> None:
        if self._running:
            server, thread = self._running
            server.should_exit = True
            thread.join(_GRACE_SECONDS + 1)
        else:
            self._socket.close()
