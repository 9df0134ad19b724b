"""The routes of campaigns, ads and placements, including their import and export."""

import re
from collections.abc import Container, Mapping
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from sqlalchemy import Connection

from app.access.authorization import MANAGE, MANAGE_OR_AUDIT
from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.cache import VersionCaches
from app.campaigns.editing import Edit, Editor
from app.campaigns.models import Kind, stored_ad, stored_campaign, stored_placement
from app.campaigns.spreadsheets.export import export
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.service import Importer
from app.campaigns.store import Filter
from app.campaigns.validation import id_fault, read_fields
from app.core.errors import InvalidError, MalformedError
from app.web.bodies import json_response, read_body
from app.web.downloads import csv_response, refuse_paging
from app.web.openapi import Content, documented
from app.web.parameters import KNOWN_QUERY, Cursor, Id, Limit, advertiser_filter
from app.web.worker import Feature, worker_of
from clearslot.wire.campaigns import (
    Ad,
    AdPage,
    AdPatch,
    Blanks,
    Campaign,
    CampaignPage,
    CampaignPatch,
    CampaignProgress,
    CampaignVersions,
    DateOrder,
    DecimalMark,
    ImportResult,
    Status,
    StoredAd,
    StoredCampaign,
)
from clearslot.wire.placements import Placement, PlacementPage, PlacementPatch, StoredPlacement

# A proxy that compresses an answer marks its tag as weak, and a shell may strip the quotes.
_match_etag = re.compile(r'(?:W/)?("?)([0-9]{1,18})\1').fullmatch
_ANY_VERSION = range(1, 2**63)

Format = Annotated[
    Literal["json", "csv"],
    Query(alias="format", description="`csv` has no pages, and can be imported again."),
]

LARGEST_BODY = 2**20
_WRITE_ACCESS = [MANAGE, KNOWN_QUERY]
_NOT_FOUND = {404: "None has this id."}

router = APIRouter(prefix="/v1", tags=["Campaigns"])

_CAMPAIGN_EXAMPLE = {"advertiser": "acme", "daily_budget": 50, "time_zone": "Europe/Paris"}
_AD_EXAMPLE = {"campaign": "acme-winter", "pricing": "cpc", "value": 1.5, "keywords": ["boots"]}
_PLACEMENT_EXAMPLE = {
    "slots": [{"id": "1", "floor_cpc": 0.1}, {"id": "2", "floor_cpc": 0.1, "position_factor": 0.7}]
}
_CSV_EXAMPLE = (
    "ad,campaign,advertiser,pricing,value,daily_budget\nsku-17,acme-winter,acme,cpc,1.5,50\n"
)


async def _expected_versions(
    if_match: Annotated[
        str | None, Header(description="An `ETag`: write only if that is still the current one.")
    ] = None,
    if_none_match: Annotated[
        str | None, Header(description="`*`: write only if it does not exist yet.")
    ] = None,
) -> Container[int] | None:
    """Read the conditional headers as the versions that a write may replace. None means any."""
    if if_none_match is not None:
        if if_none_match.strip() != "*" or if_match is not None:
            raise MalformedError("A write takes If-None-Match only as *, and without If-Match.")
        return [0]
    if if_match is None:
        return None
    if if_match.strip() == "*":
        return _ANY_VERSION
    tags = (_match_etag(tag.strip()) for tag in if_match.split(","))
    return {int(tag[2]) for tag in tags if tag} - {0}


async def read_filter(
    advertiser: Annotated[str | None, Query(description="Only this advertiser's.")] = None,
    campaign: Annotated[str | None, Query(description="Only this campaign, or its ads.")] = None,
    status: Annotated[Status | None, Query(description="Only with this `status`.")] = None,
) -> Filter:
    if campaign and (fault := id_fault("/campaign", campaign)):
        raise InvalidError.of([fault])
    return Filter(advertiser_filter(advertiser, "/advertiser"), campaign or None, status)


ExpectedVersions = Annotated[Container[int] | None, Depends(_expected_versions)]
FilterQuery = Annotated[Filter, Depends(read_filter)]


def _writing(
    answer: type, body: type, example: Mapping[str, Any], *, creates: bool = False
) -> dict[str, Any]:
    """Return the role check and the OpenAPI description of a PUT or PATCH route."""
    answers = {200: (answer, "The current version: a new one, if anything changed.")}
    return {"dependencies": _WRITE_ACCESS} | documented(
        answers | ({201: (answer, "The first version.")} if creates else {}),
        body=body,
        examples={"example": {"value": example}},
        errors={412: "It is not at the version that `If-Match` or `If-None-Match` asks for."}
        | ({} if creates else _NOT_FOUND),
    )


def _reading(answer: Content, description: str, *, by_id: bool = False) -> dict[str, Any]:
    """Return the role check and the OpenAPI description of a GET route."""
    docs = documented({200: (answer, description)}, errors=_NOT_FOUND if by_id else {})
    return {"dependencies": [MANAGE_OR_AUDIT, KNOWN_QUERY]} | docs


async def _write(
    request: Request, kind: Kind, name: str, expected_versions: Container[int] | None
) -> Response:
    """Handle a PUT or PATCH of a campaign, an ad or a placement."""
    worker = worker_of(request)
    body = await read_body(request, min(LARGEST_BODY, worker.settings.max_body_bytes))
    fields = await worker.by_size(len(body), partial(read_fields, body))
    merge, key_id = request.method == "PATCH", request.scope.get("key_id")
    edit = Edit(kind, name, fields, merge, expected_versions, key_id)
    version, created = await worker.component(Editor).apply(edit)
    answer = {"campaign": stored_campaign, "ad": stored_ad, "placement": stored_placement}[kind]
    return _response_with_etag(answer(version), version.version, 201 if created else 200)


def _response_with_etag(answer: object, version: int, status: int = 200) -> Response:
    response = json_response(answer, status)
    # Not to be cached, because a campaign's spend changes while its version stays the same.
    response.headers.update({"ETag": f'"{version}"', "Cache-Control": "no-store"})
    return response


@router.put(
    "/campaigns/{id}",
    summary="Make or replace a campaign",
    **_writing(StoredCampaign, Campaign, _CAMPAIGN_EXAMPLE, creates=True),
)
async def put_campaign(request: Request, name: Id, expected_versions: ExpectedVersions) -> Response:
    """A field left out takes its default. A retry is safe. Needs the `manage` role.

    These rules hold for ads and placements too. The body has up to 1 MiB. You may edit an answer
    and send it back, since fields that only answers have are passed over. A write that changes
    nothing makes no new version.

    A budget that was computed in floats, such as `50 * 1.1`, is rounded to 55.00. A start or an end
    lies in the years 1970 to 9999, and a date alone means midnight.
    """
    return await _write(request, "campaign", name, expected_versions)


@router.patch(
    "/campaigns/{id}",
    summary="Change a campaign",
    **_writing(StoredCampaign, CampaignPatch, {"daily_budget": "75.50"}),
)
async def patch_campaign(
    request: Request, name: Id, expected_versions: ExpectedVersions
) -> Response:
    """Send only what changes, as a JSON Merge Patch (RFC 7396). Needs the `manage` role."""
    return await _write(request, "campaign", name, expected_versions)


@router.get(
    "/campaigns",
    summary="List campaigns",
    **_reading([CampaignPage, "text/csv"], "One page, or all of them as CSV."),
)
async def list_campaigns(
    request: Request,
    filters: FilterQuery,
    limit: Limit = 50,
    cursor: Cursor = None,
    form: Format = "json",
) -> Response:
    """In order of id, each with what it has spent. Needs the `manage` or `audit` role."""
    if form == "csv":
        return await csv_file(request, "campaign", filters)

    def query(connection: Connection) -> CampaignPage:
        page = store.page(connection, "campaign", filters, limit, cursor)
        return CampaignPage(with_progress(connection, page.versions), page.next_cursor)

    return json_response(await worker_of(request).read(query))


@router.get(
    "/campaigns/{id}",
    summary="Fetch a campaign",
    **_reading(CampaignProgress, "The current version.", by_id=True),
)
async def fetch_campaign(request: Request, name: Id) -> Response:
    """With what it has spent, and whether it is serving. Needs the `manage` or `audit` role."""

    def query(connection: Connection) -> CampaignProgress:
        return with_progress(connection, [store.fetch(connection, "campaign", name)])[0]

    campaign = await worker_of(request).read(query)
    return _response_with_etag(campaign, campaign.version)


@router.get(
    "/campaigns/{id}/versions",
    summary="List a campaign's versions",
    **_reading(CampaignVersions, "One page.", by_id=True),
)
async def list_campaign_versions(
    request: Request, name: Id, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """Newest first, each with its time and key. Needs the `manage` or `audit` role."""
    query = partial(store.history, kind="campaign", name=name, limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(CampaignVersions(list(map(stored_campaign, versions)), next_cursor))


@router.put(
    "/ads/{id}",
    summary="Make or replace an ad",
    **_writing(StoredAd, Ad, _AD_EXAMPLE, creates=True),
)
async def put_ad(request: Request, name: Id, expected_versions: ExpectedVersions) -> Response:
    """Make its campaign first. A retry is safe. Needs the `manage` role."""
    return await _write(request, "ad", name, expected_versions)


@router.patch(
    "/ads/{id}", summary="Change an ad", **_writing(StoredAd, AdPatch, {"status": "paused"})
)
async def patch_ad(request: Request, name: Id, expected_versions: ExpectedVersions) -> Response:
    """Send only what changes, as a JSON Merge Patch (RFC 7396). Needs the `manage` role.

    A map is merged slot by slot. A curve or a list is replaced whole.
    """
    return await _write(request, "ad", name, expected_versions)


@router.get(
    "/ads", summary="List ads", **_reading([AdPage, "text/csv"], "One page, or all of them as CSV.")
)
async def list_ads(
    request: Request,
    filters: FilterQuery,
    limit: Limit = 50,
    cursor: Cursor = None,
    form: Format = "json",
) -> Response:
    """In order of id. Needs the `manage` or `audit` role.

    An ad's `status` is its own, whatever its campaign's is.

    The CSV imports again with no change. Its dates are in the campaign's zone, with the offset, and
    1.125 is written `1.1250`, which no spreadsheet takes for 1125. A name that a spreadsheet would
    run as a formula, or that the import would tidy, gets an apostrophe in front, which the import
    takes off.
    """
    if form == "csv":
        return await csv_file(request, "ad", filters)
    query = partial(store.page, kind="ad", filters=filters, limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(AdPage(list(map(stored_ad, versions)), next_cursor))


async def csv_file(request: Request, kind: Kind, filters: Filter) -> Response:
    """Answer with all the ads or campaigns that pass the filters, as a file to download."""
    refuse_paging(request)
    file = await worker_of(request).report(partial(export, kind=kind, filters=filters))
    return csv_response(f"{kind}s.csv", file)


def _repeatable(description: str, alias: str | None = None) -> Any:
    return Query(
        default_factory=list, alias=alias, max_length=200, description=f"{description} Repeatable."
    )


@router.post(
    "/ads/import",
    summary="Import ads or campaigns from a spreadsheet",
    dependencies=_WRITE_ACCESS,
    **documented(
        {200: (ImportResult, "What it did.")},
        body="text/csv",
        examples={"example": {"value": _CSV_EXAMPLE}},
        errors={
            400: "The body is neither CSV text nor an .xlsx, .xls or .ods workbook.",
            409: "Others kept changing the file's ads. Try again.",
            422: "Nothing was stored. `errors` names up to 1,000 bad cells, as `/rows/7/value`.",
        },
    ),
)
async def import_ads(
    request: Request,
    column: Annotated[list[str], _repeatable("A field and its heading: `value=Max CPC`.")],
    constants: Annotated[
        list[str], _repeatable("A field and its value in every row: `pricing=cpc`.", alias="set")
    ],
    where: Annotated[list[str], _repeatable("The rows to read: `Entity=Keyword`, or with `!=`.")],
    ignore: Annotated[list[str], _repeatable("The heading of a column to pass over.")],
    dry_run: Annotated[bool, Query(description="Check the file, and store nothing.")] = False,
    encoding: Annotated[
        str | None, Query(description="For a file that is not Unicode, such as `cp1252`.")
    ] = None,
    decimal: Annotated[
        DecimalMark | None,
        Query(description="The decimal mark, where the file leaves a number like 1,250 open."),
    ] = None,
    dates: Annotated[
        DateOrder | None,
        Query(description="Day or month first, where the file leaves a date like 1/3/2026 open."),
    ] = None,
    blanks: Annotated[
        Blanks,
        Query(description="Whether an empty cell clears its field, or keeps what is stored."),
    ] = "clear",
    sheet: Annotated[str | None, Query(description="The name of a workbook's sheet.")] = None,
    make_ids: Annotated[
        bool, Query(description="Make ids of the names of campaigns and ads: `Sale:Red-Boots`.")
    ] = False,
) -> Response:
    """The body is a CSV file or a workbook, with a row for each ad, keyword or campaign. A column
    left out changes nothing. It takes all rows or none, and a retry is safe. Needs the `manage`
    role.

    **Columns** are `ad` and the fields of ads and campaigns, with `campaign_status` for the
    campaign's status. A curve or a map is JSON in its cell. A sheet with `campaign` and no `ad` has
    a row for each campaign. All rows of a campaign must agree about it.

    - Headings are in any case and order, with spaces or underscores. Title rows above them and
      other columns are passed over with a warning.
    - A heading that looks like a slip, such as `max_prise`, `Budget` or `State`, is refused. Put
      `#` before it to mark the column as your own. `Product` is read only in lower case, or beside
      `keywords`, `categories` or `placements`.
    - With `column` or `where`, a row with none of an ad's own cells is its campaign's row, and its
      `status` is the campaign's. A column that is empty in all rows that `where` selects changes
      nothing.
    - With a `keyword` column, an ad may have a row for each keyword. The rows must agree about the
      ad, and together replace its `keywords`. `match_type` is `broad`, `phrase` or `exact`, with or
      without `negative`. A row whose `Type` or `Entity` says negative is a negative too. A keyword
      whose `keyword_status`, or else `status`, is paused is left out, and if all are, the ad is
      paused.

    **Files** are `.xlsx`, `.xls`, `.ods` or CSV.

    - CSV is UTF-8 or UTF-16, separated by commas, semicolons, tabs, `|` or what a `sep=` line says.
      A code page is never guessed, and is not needed if the columns that are read are ASCII. Blank
      rows are skipped, and any other needs a cell for each heading.
    - A workbook's typed numbers and dates are read, and so are its hidden rows. A formula's error
      is refused. Its size counts as it unpacks.
    - A file has up to 200 columns, and 1 MiB in a line. A worker runs one import while three wait.

    **Cells** are read as people write them.

    - A status is `active`, `enabled`, `yes` or `true`, or else `paused`, `archived`, `disabled`,
      `no` or `false`.
    - A list has `|` or line breaks between its items, or is a JSON list of texts. `boots, -kids`
      and `boots -kids` are each one keyword, with a warning.
    - A number is `1234.5`, `1234,5`, `1,234.5`, `1.234,5` or `1 234,5`, with no currency sign.
      `believed_ctr` may be `5%`.
    - `1,250` and `1.250` follow the decimal mark of the file's other numbers. If they show none,
      `1.250` in a file separated by commas is 1.25, and otherwise `decimal` is needed. It is also
      needed for a reading 100 times the stored amount or, with none stored, the file's median.
    - A date is `2026-03-01`, `2026/3/1`, `1 Mar 2026` or `12/31/27`, perhaps with `23:59` or `11:59
      PM`. `1/3/2026` follows the order of the file's other dates, or else needs `dates`. `1.3.2026`
      is day first unless they say otherwise.
    - A name loses the spaces around it, and its accents are composed (NFC). A new id or advertiser
      that is nearly a stored one gets a warning. An id like `1.23457E+14` is refused. So is a new
      one that differs from another of the advertiser's in the file only by case, or by a mark at
      its end.
    """
    worker = worker_of(request)
    body = await read_body(request, worker.settings.max_import_bytes)
    options = ImportOptions(
        dry_run=dry_run,
        encoding=encoding,
        decimal=decimal,
        dates=dates,
        blanks=blanks,
        sheet=sheet,
        column=column,
        set=constants,
        where=where,
        ignore=ignore,
        make_ids=make_ids,
        key_id=request.scope.get("key_id"),
    )
    return json_response(await worker.component(Importer).run(body, options))


@router.get(
    "/ads/{id}", summary="Fetch an ad", **_reading(StoredAd, "The current version.", by_id=True)
)
async def fetch_ad(request: Request, name: Id) -> Response:
    """Needs the `manage` or `audit` role."""
    version = await worker_of(request).read(partial(store.fetch, kind="ad", name=name))
    return _response_with_etag(stored_ad(version), version.version)


@router.get(
    "/ads/{id}/versions",
    summary="List an ad's versions",
    **_reading(AdPage, "One page.", by_id=True),
)
async def list_ad_versions(
    request: Request, name: Id, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """Newest first, each with its time and key. Needs the `manage` or `audit` role."""
    query = partial(store.history, kind="ad", name=name, limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(AdPage(list(map(stored_ad, versions)), next_cursor))


@router.put(
    "/placements/{id}",
    summary="Make or replace a placement",
    **_writing(StoredPlacement, Placement, _PLACEMENT_EXAMPLE, creates=True),
)
async def put_placement(
    request: Request, name: Id, expected_versions: ExpectedVersions
) -> Response:
    """An auction that names it needs no slots, and finds its own ads. Needs the `manage` role."""
    return await _write(request, "placement", name, expected_versions)


@router.patch(
    "/placements/{id}",
    summary="Change a placement",
    **_writing(StoredPlacement, PlacementPatch, {"default_ctr": 0.03}),
)
async def patch_placement(
    request: Request, name: Id, expected_versions: ExpectedVersions
) -> Response:
    """Send only what changes, as a JSON Merge Patch (RFC 7396). Needs the `manage` role."""
    return await _write(request, "placement", name, expected_versions)


@router.get("/placements", summary="List placements", **_reading(PlacementPage, "One page."))
async def list_placements(request: Request, limit: Limit = 50, cursor: Cursor = None) -> Response:
    """In order of id. Needs the `manage` or `audit` role."""
    query = partial(store.page, kind="placement", filters=Filter(), limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(PlacementPage(list(map(stored_placement, versions)), next_cursor))


@router.get(
    "/placements/{id}",
    summary="Fetch a placement",
    **_reading(StoredPlacement, "The current version.", by_id=True),
)
async def fetch_placement(request: Request, name: Id) -> Response:
    """Needs the `manage` or `audit` role."""
    version = await worker_of(request).read(partial(store.fetch, kind="placement", name=name))
    return _response_with_etag(stored_placement(version), version.version)


@router.get(
    "/placements/{id}/versions",
    summary="List a placement's versions",
    **_reading(PlacementPage, "One page.", by_id=True),
)
async def list_placement_versions(
    request: Request, name: Id, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """Newest first, each with its time and key. Needs the `manage` or `audit` role."""
    query = partial(store.history, kind="placement", name=name, limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(PlacementPage(list(map(stored_placement, versions)), next_cursor))


feature = Feature(router, [VersionCaches, Editor, Importer])
