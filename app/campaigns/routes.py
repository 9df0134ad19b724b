"""Routes that write and read campaigns, and the feature that they make with those of ads."""

from functools import partial

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.budgets.progress import with_progress
from app.campaigns import ad_routes, store
from app.campaigns.cache import VersionCaches
from app.campaigns.editing import Editor
from app.campaigns.models import stored_campaign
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
from app.campaigns.spreadsheets.importer import Importer
from app.web.bodies import json_response
from app.web.openapi import documented
from app.web.worker import Feature, worker_of
from clearslot.wire.campaigns import (
    Campaign,
    CampaignPage,
    CampaignPatch,
    CampaignProgress,
    CampaignVersions,
    StoredCampaign,
)

router = APIRouter(prefix="/v1", tags=["Campaigns"])

_EXAMPLE = {"advertiser": "acme", "daily_budget": 50, "time_zone": "Europe/Paris"}


@router.put(
    "/campaigns/{id}",
    summary="Make or replace a campaign",
    dependencies=WRITES,
    **documented_write(StoredCampaign, Campaign, _EXAMPLE, creates=True),
)
async def put_campaign(request: Request, name: Id, only_over: OnlyOver) -> Response:
    """A field left out takes its default. A retry is safe. Needs the `manage` role."""
    return await write(request, "campaign", name, only_over)


@router.patch(
    "/campaigns/{id}",
    summary="Change a campaign",
    dependencies=WRITES,
    **documented_write(StoredCampaign, CampaignPatch, {"daily_budget": "75.50"}, creates=False),
)
async def patch_campaign(request: Request, name: Id, only_over: OnlyOver) -> Response:
    """Send only what changes, as a JSON Merge Patch (RFC 7396). Needs the `manage` role."""
    return await write(request, "campaign", name, only_over)


@router.get(
    "/campaigns",
    summary="List campaigns",
    dependencies=READS,
    **documented({200: (CampaignPage, "One page.")}),
)
async def list_campaigns(
    request: Request, only: Filtered, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """In order of id, each with what it has spent. Needs the `manage` or `audit` role."""

    def query(connection: Connection) -> CampaignPage:
        page = store.page(connection, "campaign", only, limit, cursor)
        return CampaignPage(with_progress(connection, page.versions), page.next_cursor)

    return json_response(await worker_of(request).read(query))


@router.get(
    "/campaigns/{id}",
    summary="Fetch a campaign",
    dependencies=READS,
    **documented({200: (CampaignProgress, "The current version.")}, errors=UNKNOWN),
)
async def fetch_campaign(request: Request, name: Id) -> Response:
    """With what it has spent, and whether it is serving. Needs the `manage` or `audit` role."""

    def query(connection: Connection) -> CampaignProgress:
        return with_progress(connection, [store.fetch(connection, "campaign", name)])[0]

    campaign = await worker_of(request).read(query)
    return tagged(campaign, campaign.version)


@router.get(
    "/campaigns/{id}/versions",
    summary="List a campaign's versions",
    dependencies=READS,
    **documented({200: (CampaignVersions, "One page.")}, errors=UNKNOWN),
)
async def list_campaign_versions(
    request: Request, name: Id, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """Newest first, each with its time and key. Needs the `manage` or `audit` role."""
    query = partial(store.history, kind="campaign", name=name, limit=limit, cursor=cursor)
    versions, next_cursor = await worker_of(request).read(query)
    return json_response(CampaignVersions(list(map(stored_campaign, versions)), next_cursor))


router.include_router(ad_routes.router)

feature = Feature(router, [VersionCaches, Editor, Importer])
