"""The path of a heavy query: wait if asked, take a slot, compute, spool, send."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Annotated

from fastapi import Response
from prometheus_client import Histogram
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from streamsketch.errors import ServiceError
from streamsketch.ingest.health import Health
from streamsketch.service.freshness import Freshness
from streamsketch.service.http.web import DATA_HEADERS
from streamsketch.service.views import CutView, Queries

MAX_QUERIES = 16
MAX_DOWNLOADS = 16
MAX_TIMEOUT_SECONDS = 600
_CHUNK_BYTES = 1 << 20
_CHUNK_SECONDS = 30
_MEDIA_TYPES = {
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
    "npz": "application/octet-stream",
    "parquet": "application/vnd.apache.parquet",
    "arrow": "application/vnd.apache.arrow.stream",
}

# Writes an answer. The mapping says whether the service was reading Kafka at the time.
# It may return headers for the answer.
Writer = Callable[[IO[bytes], CutView, Mapping[str, object]], Mapping[str, str] | None]


class Waiting(BaseModel):
    # A misspelt `fresh` must not quietly give a stale answer.
    model_config = ConfigDict(extra="forbid")

    fresh: Annotated[bool, Field(description="First apply all that was published so far.")] = False
    timeout: Annotated[
        float, Field(gt=0, le=MAX_TIMEOUT_SECONDS, description="Seconds to wait for that.")
    ] = 30


class _Slots:
    """Only the event loop's thread counts, so there is no lock."""

    def __init__(self, limit: int, what: str) -> None:
        self._limit = self._free = limit
        self._what = what

    @contextmanager
    def taken(self) -> Iterator[None]:
        if not self._free:
            raise ServiceError(f"{self._limit} {self._what} are under way; try again shortly", 429)
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1


class _Download(Response):
    """A large answer goes out from a temporary file, so a slow client holds no copy in memory."""

    def __init__(self, file: IO[bytes], slots: _Slots, headers: Mapping[str, str]) -> None:
        super().__init__(headers={**headers, "Content-Length": str(file.tell())})
        self._file = file
        self._slots = slots

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._file, self._slots.taken(), suppress(TimeoutError):
            self._file.seek(0)
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            while chunk := self._file.read(_CHUNK_BYTES):
                async with asyncio.timeout(_CHUNK_SECONDS):
                    await send({"type": "http.response.body", "body": chunk, "more_body": True})
            await send({"type": "http.response.body"})


class Answerer:
    def __init__(
        self, queries: Queries, freshness: Freshness, health: Health, durations: Histogram
    ) -> None:
        self._queries = queries
        self._freshness = freshness
        self._health = health
        self._durations = durations
        self._computing = _Slots(MAX_QUERIES, "queries")
        self._sending = _Slots(MAX_DOWNLOADS, "large downloads")

    async def wait(self, asked: Waiting) -> None:
        if asked.fresh:
            await self._freshness.wait(asked.timeout)

    async def answer(self, name: str, asked: Waiting, form: str, write: Writer) -> Response:
        file, headers = await self.written(name, asked, form, write)
        if file.tell() > _CHUNK_BYTES:
            return _Download(file, self._sending, headers)
        with file:
            file.seek(0)
            return Response(file.read(), headers=headers)

    async def head(self, name: str, asked: Waiting, form: str, write: Writer) -> Response:
        """With no length: the next answer may have another, and DuckDB then makes a single GET."""
        file, headers = await self.written(name, asked, form, write)
        file.close()
        response = Response(headers=headers)
        del response.headers["Content-Length"]
        return response

    async def written(
        self, name: str, asked: Waiting, form: str, write: Writer
    ) -> tuple[IO[bytes], dict[str, str]]:
        """The answer's file, which the caller closes, and its headers."""
        await self.wait(asked)
        started, condition = time.perf_counter(), self._health.condition
        with self._computing.taken():
            file, own_headers = await run_in_threadpool(self._spooled, write, condition._asdict())
        self._durations.labels(name).observe(time.perf_counter() - started)
        headers = {
            **DATA_HEADERS,
            "Content-Type": _MEDIA_TYPES[form],
            "Streamsketch-State": condition.state,
            "Accept-Ranges": "none",
            **own_headers,
        }
        if form != "json":
            headers["Content-Disposition"] = f'attachment; filename="{name}.{form}"'
        return file, headers

    def _spooled(
        self, write: Writer, marks: Mapping[str, object]
    ) -> tuple[IO[bytes], Mapping[str, str]]:
        file = tempfile.SpooledTemporaryFile(_CHUNK_BYTES)  # noqa: SIM115 (the response closes it)
        try:
            with self._queries.view() as view:
                headers = write(file, view, marks)
        except BaseException:
            file.close()
            raise
        return file, headers or {}
