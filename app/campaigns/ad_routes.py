"""Routes that write and read ads, one by one and as a spreadsheet."""

from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from app.campaigns import store
from app.campaigns.models import stored_ad
from app.campaigns.parameters import (
    READS,
    UNKNOWN,
    WRITES,
    Cursor,
    Filtered,
    Id,
    Limit,
    OnlyOver,
    documented_write,
    tagged,
    write,
)
from app.campaigns.spreadsheets.export import export
from app.campaigns.spreadsheets.importer import Importer
from app.campaigns.spreadsheets.importing import Options
from app.core.errors import InvalidError
from app.web.bodies import json_response, read_body
from app.web.openapi import documented
from app.web.worker import worker_of
from clearslot.wire.campaigns import Ad, AdPage, AdPatch, ImportResult, StoredAd

router = APIRouter(prefix="/ads")

_EXAMPLE = {"campaign": "acme-winter", "pricing": "cpc", "value": 1.5, "max_price": 1.2}
_SHEET = "ad,campaign,advertiser,pricing,value,daily_budget\nsku-17,acme-winter,acme,cpc,1.5,50\n"


@router.put(
    "/{id}",
    summary="Make or replace an ad",
    dependencies=WRITES,
    **documented_write(StoredAd, Ad, _EXAMPLE, creates=True),
)
async def put_ad(request: Request, name: Id, only_over: OnlyOver) -> Response:
    """Make its campaign first. A retry is safe. Needs the `manage` role."""
    return await write(request, "ad", name, only_over)


@router.patch(
    "/{id}",
    summary="Change an ad",
    dependencies=WRITES,
    **documented_write(StoredAd, AdPatch, {"status": "paused"}, creates=False),
)
async def patch_ad(request: Request, name: Id, only_over: OnlyOver) -> Response:
    """Send only what changes, as a JSON Merge Patch (RFC 7396). Needs the `manage` role."""
    return await write(request, "ad", name, only_over)


@router.get(
    "",
    summary="List ads",
    dependencies=READS,
    **documented({200: ([AdPage, "text/csv"], "One page, or all of them as CSV.")}),
)
async def list_ads(
    request: Request,
    only: Filtered,
    limit: Limit = 50,
    cursor: Cursor = None,
    form: Annotated[
        Literal["json", "csv"],
        Query(alias="format", description="`csv` has no pages, and can be imported again."),
    ] = "json",
) -> Response:
    """In order of id. Needs the `manage` or `audit` role."""
    worker = worker_of(request)
    if form == "json":
        query = partial(store.page, kind="ad", only=only, limit=limit, cursor=cursor)
        versions, next_cursor = await worker.read(query)
        return json_response(AdPage(list(map(stored_ad, versions)), next_cursor))
    for paging in ("limit", "cursor"):
        if paging in request.query_params:
            raise InvalidError.at(f"/{paging}", "A CSV file has no pages. Leave this out.")
    size, chunks = await worker.report(partial(export, only=only))
    headers = {"Content-Disposition": 'attachment; filename="ads.csv"', "Content-Length": str(size)}
    return StreamingResponse(chunks, headers=headers, media_type="text/csv")


@router.post(
    "/import",
    summary="Import ads from a spreadsheet",
    dependencies=WRITES,
    **documented(
        {200: (ImportResult, "What it did.")},
        body="text/csv",
        examples={"example": {"value": _SHEET}},
        errors={
            400: "The body is not CSV text.",
            409: "Others kept changing the file's ads. Try again.",
            422: "Nothing was stored. `errors` names up to 1,000 bad cells, as `/rows/7/value`.",
        },
    ),
)
async def import_ads(
    request: Request,
    dry_run: Annotated[bool, Query(description="Check the file, and store nothing.")] = False,
    encoding: Annotated[
        str | None, Query(description="For a file that is not Unicode, such as `cp1252`.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None,
        Query(description="The decimal mark, where the file leaves a number like 1,250 open."),
    ] = None,
    dates: Annotated[
        Literal["dmy", "mdy"] | None,
        Query(description="Day or month first, where the file leaves a date like 1/3/2026 open."),
    ] = None,
) -> Response:
    """A row for each ad, with its campaign's fields beside its own. A column left out changes
    nothing, and an empty cell clears its field. It takes all rows or none, and a retry is safe.
    Needs the `manage` role.
    """
    worker = worker_of(request)
    body = await read_body(request, worker.settings.max_import_bytes)
    options = Options(dry_run, encoding, decimal, dates, request.scope.get("key_id"))
    return json_response(await worker.component(Importer).run(body, options))


@router.get(
    "/{id}",
    summary="Fetch an ad",
    dependencies=READS,
    **documented({200: (StoredAd, "The current version.")}, errors=UNKNOWN),
)
async def fetch_ad(request: Request, name: Id) -> Response:
    """Needs the `manage` or `audit` role."""
    version = await worker_of(request).read(partial(store.fetch, kind="ad", name=name))
    return tagged(stored_ad(version), version.version)


@router.get(
    "/{id}/versions",
    summary="List an ad's versions",
    dependencies=READS,
    **documented({200: (AdPage, "One page.")}, errors=UNKNOWN),
)
async def list_ad_versions(
    request: Request, name: Id, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """Newest first, each with its time and key. Needs the `manage` or `audit` role."""
    query = partial(store.history, kind="ad", name=name, limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(AdPage(list(map(stored_ad, versions)), next_cursor))
