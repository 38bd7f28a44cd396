"""The routes under /v1."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import IO, Annotated, Any, Literal

import fastapi
from fastapi import APIRouter, Request, Response
from pydantic import Field, create_model
from starlette.concurrency import run_in_threadpool

from streamsketch import answers
from streamsketch.service.http.answering import Answerer, Waiting
from streamsketch.service.http.columns import ColumnsRequest, write_columns
from streamsketch.service.http.headers import answer_headers
from streamsketch.service.http.heatmap import HeatmapRequest, write_heatmap
from streamsketch.service.http.ranges import HeldAnswers, asked_tail
from streamsketch.service.http.web import json_response
from streamsketch.service.views import CutView
from streamsketch.sketch.queries import QUERIES
from streamsketch.sketch.queries.declaration import Query
from streamsketch.storage import snapshot


def _parameters(query: Query[..., Any]) -> type[Waiting]:
    formats = tuple(dict.fromkeys([*answers.FORMATS, answers.READERS[query.result][0]]))
    fields: dict[str, Any] = {"format": (Literal[formats], "json")}
    for name, kind, default, option in query.arguments:
        about = Field(description=option.help, ge=option.lowest, le=option.highest)
        required = default is inspect.Parameter.empty
        fields[option.name or name] = Annotated[kind, about], ... if required else default
    return create_model(query.name, __base__=Waiting, **fields)


def _add_query(
    router: APIRouter, query: Query[..., Any], answerer: Answerer, held: HeldAnswers
) -> None:
    async def route(request: Request, asked: Any) -> Response:
        given = {e.name: getattr(asked, e.option.name or e.name) for e in query.arguments}

        def write(file: IO[bytes], view: CutView, marks: Mapping[str, object]) -> dict[str, str]:
            result = query.stream(view, **given)
            answers.write(file, result, asked.format, marks)
            return answer_headers(result)

        def describe(_: IO[bytes], view: CutView, __: object) -> dict[str, str]:
            """The entries of `top` are not computed, so its notices are not known."""
            return answer_headers(query.stream(view, **given), with_notices=False)

        if request.method == "HEAD":
            return await answerer.head(query.name, asked, asked.format, describe)
        if piece := held.piece(request):
            return piece
        if asked.format == "parquet" and (tail := asked_tail(request)):
            file, headers = await answerer.written(query.name, asked, asked.format, write)
            return await held.begin(request, tail, file, headers)
        return await answerer.answer(query.name, asked, asked.format, write)

    route.__annotations__["asked"] = Annotated[_parameters(query), fastapi.Query()]
    router.get(f"/{query.name}", name=query.name, description=query.summary)(route)
    router.head(f"/{query.name}", include_in_schema=False)(route)


def data_routes(answerer: Answerer, read_status: Callable[[], Mapping[str, Any]]) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["queries"])
    held = HeldAnswers()
    for query in QUERIES:
        _add_query(router, query, answerer, held)

    @router.get("/heatmap")
    async def heatmap(asked: Annotated[HeatmapRequest, fastapi.Query()]) -> Response:
        """What the live page draws: the product on the strongest columns, and the top pairs."""
        return await answerer.answer("heatmap", asked, "json", partial(write_heatmap, asked))

    @router.get("/columns")
    async def columns(asked: Annotated[ColumnsRequest, fastapi.Query()]) -> Response:
        """For each side, the best `names` that hold a text, and how many are `matching`."""
        return await answerer.answer("columns", asked, "json", partial(write_columns, asked))

    @router.get("/snapshot")
    async def download_snapshot(asked: Annotated[Waiting, fastapi.Query()]) -> Response:
        """The file that `ProductSketch.load` opens. It also serves as a checkpoint."""

        def write(file: IO[bytes], view: CutView, _: object) -> None:
            snapshot.write(file, view.cut, view.progress)

        return await answerer.answer("snapshot", asked, "npz", write)

    @router.get("/status")
    async def status(asked: Annotated[Waiting, fastapi.Query()]) -> Response:
        """`state`, `lag`, `applied`, `rejected`, `offsets` and `error`, then the details."""
        await answerer.wait(asked)
        return json_response(await run_in_threadpool(read_status))

    return router
