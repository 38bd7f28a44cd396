"""The live page: static files that hold no data and load nothing from elsewhere."""

from importlib.resources import files

from fastapi import FastAPI, Response

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_FILES = {
    "/": ("index.html", "text/html"),
    "/page/style.css": ("style.css", "text/css"),
    "/page/main.js": ("main.js", "text/javascript"),
    "/page/heatmap.js": ("heatmap.js", "text/javascript"),
}


def add_live_page(app: FastAPI) -> None:
    for route, (name, media_type) in _FILES.items():
        _add_file(app, route, files(__name__).joinpath(name).read_bytes(), media_type)


def _add_file(app: FastAPI, route: str, content: bytes, media_type: str) -> None:
    @app.get(route, include_in_schema=False)
    async def static_file() -> Response:
        return Response(content, headers=_HEADERS, media_type=media_type)
