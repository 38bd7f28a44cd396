"""What every process serves: probes and metrics, behind one token check and one error format."""

import hashlib
import hmac
from collections.abc import Mapping
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder
from starlette.exceptions import HTTPException

from streamsketch.errors import InputError, ServiceError, UnknownColumnError, UsageError, show
from streamsketch.ingest.health import Health
from streamsketch.version import __version__

DATA_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def json_response(body: object, status: int = 200, headers: Mapping[str, str] = {}) -> Response:
    content = msgspec.json.encode(body) + b"\n"
    return Response(content, status, {**DATA_HEADERS, **headers}, "application/json")


class Guard:
    def __init__(self, token: str | None) -> None:
        # Digests are of one length, so the comparison does not give away the token's.
        self._digest = token and hashlib.sha256(token.strip().encode()).digest()

    async def allows(self, credentials: _Credentials) -> bool:
        offered = credentials.credentials.encode("latin-1") if credentials else b""
        digest = hashlib.sha256(offered).digest()
        return not self._digest or hmac.compare_digest(digest, self._digest)

    async def require(self, credentials: _Credentials) -> None:
        if not await self.allows(credentials):
            cause = "the token is wrong" if credentials else "this service needs a bearer token"
            raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})


def new_app(
    token: str | None,
    health: Health,
    registry: CollectorRegistry,
    data_routes: APIRouter,
) -> FastAPI:
    app = FastAPIOffline(
        title="streamsketch",
        summary="The product AᵀB of two streaming matrices, with error bars.",
        version=__version__,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    for kind in (InputError, ServiceError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _error_response)
    guard = Guard(token)

    def probe(fault: str | None, trusted: bool) -> Response:
        body: dict[str, object] = {"state": health.condition.state}
        if fault:
            body["error"] = fault if trusted else "send the token to see the cause"
        return json_response(body, 503 if fault else 200)

    @app.get("/healthz", tags=["probes"])
    async def liveness(trusted: Annotated[bool, Depends(guard.allows)]) -> Response:
        """503 if the ingest thread has died or stalled, where a restart can help."""
        return probe(health.liveness_fault(), trusted)

    @app.get("/readyz", tags=["probes"])
    async def readiness(trusted: Annotated[bool, Depends(guard.allows)]) -> Response:
        """503 unless Kafka is being read."""
        state, error = health.condition
        fault = health.liveness_fault() if state == "running" else error or f"it is {state}"
        return probe(fault, trusted)

    @app.get("/metrics", tags=["probes"], dependencies=[Depends(guard.require)])
    def metrics(request: Request) -> Response:
        """Prometheus metrics."""
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(registry), headers={"Content-Type": content_type, **DATA_HEADERS})

    app.include_router(data_routes, dependencies=[Depends(guard.require)])
    return app


async def _error_response(request: Request, error: Exception) -> Response:
    headers: Mapping[str, str] = {}
    match error:
        case UnknownColumnError():
            status, cause = 404, str(error)
        case UsageError():
            status, cause = 422, str(error)
        case InputError():
            status, cause = 400, str(error)
        case ServiceError():
            status, cause = error.status or 500, str(error)
            headers = {"Retry-After": "1"} if status == 429 else {}
        case RequestValidationError():
            status, cause = 422, _first_fault(error)
        case HTTPException():
            status, cause, headers = error.status_code, error.detail, error.headers or {}
            if status in (404, 405):
                cause = f"there is no route {request.method} {show(request.url.path)}; see /docs"
        case _:
            status, cause = 500, f"{type(error).__name__}: {error!s:.300}"
    return json_response({"error": cause}, status, headers)


def _first_fault(error: RequestValidationError) -> str:
    fault = error.errors()[0]
    name = show(fault["loc"][1])
    if fault["type"] == "extra_forbidden":
        return f"this route has no parameter {name}"
    if fault["type"] == "missing":
        return f"parameter {name} is required"
    return f"parameter {name}: {fault['msg'].lower()}, not {show(fault['input'])}"
