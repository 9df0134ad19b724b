"""Answers a list as one CSV file, in place of its pages."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from sqlalchemy import Connection

from app.core.csv_files import CsvFile
from app.core.errors import InvalidError, MalformedError
from app.web.worker import worker_of

ListFormat = Annotated[
    Literal["json", "csv"], Query(alias="format", description="`csv` is one file, with no pages.")
]

_PAGE_ITEMS = 1000


def refuse_paging(request: Request) -> None:
    for paging in ("limit", "cursor"):
        if paging in request.query_params:
            raise InvalidError.at(f"/{paging}", "A CSV file has no pages. Leave this out.")


def csv_response(name: str, file: CsvFile) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    headers["Content-Length"] = str(file.size)
    return StreamingResponse(file.chunks(), headers=headers, media_type="text/csv")


async def csv_of_pages(
    request: Request,
    name: str,
    file: CsvFile,
    read_page: Callable[..., Any],
    to_rows: Callable[[Any], Iterable[Iterable[object]]],
) -> Response:
    """Follows a list's pages to the end. Each is a query of its own, so no list is too long.

    `read_page` takes a connection, `limit` and `cursor`, and `to_rows` takes a page's `items`.
    """

    def add_page(connection: Connection, cursor: str | None) -> Any:
        page = read_page(connection, limit=_PAGE_ITEMS, cursor=cursor)
        file.add(to_rows(page.items))
        return page.next_cursor

    refuse_paging(request)
    cursor = None
    while cursor := await worker_of(request).report(partial(add_page, cursor=cursor)):
        if await request.is_disconnected():
            raise MalformedError("The connection closed before the file was ready.")
    return csv_response(name, file)
