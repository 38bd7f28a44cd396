"""The live page: static files that hold no data and load nothing from elsewhere."""

from importlib.resources import files

from fastapi import FastAPI, Response

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript"}


def add_live_page(app: FastAPI) -> None:
    _add_file(app, "/", files(__name__).joinpath("index.html").read_bytes(), "text/html")
    for file in files(__name__).iterdir():
        if media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]):
            _add_file(app, f"/page/{file.name}", file.read_bytes(), media_type)


def _add_file(app: FastAPI, route: str, content: bytes, media_type: str) -> None:
    @app.get(route, include_in_schema=False)
    async def static_file() -> Response:
        return Response(content, headers=_HEADERS, media_type=media_type)
