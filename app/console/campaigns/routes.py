"""Routes of the pages about campaigns."""

from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Request, Response
from sqlalchemy import Connection

from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.models import read_ad, read_campaign
from app.campaigns.routes import Id
from app.campaigns.store import Filter
from app.campaigns.validation import id_fault
from app.console.campaigns import saving
from app.console.campaigns.boxes import blank, boxes_of
from app.console.campaigns.day_chart import day_chart
from app.console.campaigns.history import history_of, revisions
from app.console.campaigns.losses import recent_results
from app.console.pages import render
from app.console.viewers import EITHER, MANAGER
from app.core import clock
from app.core.errors import InvalidError
from app.web.parameters import advertiser_filter
from app.web.worker import worker_of

router = APIRouter(prefix="/console")

_CAMPAIGNS_ON_A_PAGE = 50
_ADS_ON_A_PAGE = 20


async def _filter(
    advertiser: str = "", campaign: str = "", status: Literal["", "active", "paused"] = ""
) -> Filter:
    """A form sends its empty boxes too."""
    if (campaign := campaign.strip()) and (fault := id_fault("/campaign", campaign)):
        raise InvalidError.of([fault])
    return Filter(advertiser_filter(advertiser, "/advertiser"), campaign or None, status or None)


Filtered = Annotated[Filter, Depends(_filter)]


@router.get("/campaigns", dependencies=[EITHER])
async def campaigns_page(request: Request, only: Filtered, cursor: str | None = None) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        page = store.page(connection, "campaign", only, _CAMPAIGNS_ON_A_PAGE, cursor)
        campaigns = with_progress(connection, page.versions)
        return {"campaigns": campaigns, "next_cursor": page.next_cursor}

    context = await worker_of(request).read(read)
    return render(request, "campaigns/list.html", 200, only=only, **context)


@router.get("/campaigns/{id}", dependencies=[EITHER])
async def campaign_page(
    request: Request, name: Id, after: str | None = None, before: str | None = None
) -> Response:
    """`after` pages through its ads, and `before` through its history."""

    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "campaign", name)
        ads = store.page(connection, "ad", Filter(campaign=name), _ADS_ON_A_PAGE, after)
        latest = revisions(connection, "ad", ads.versions)
        return {
            "campaign": with_progress(connection, [version])[0],
            "boxes": boxes_of(version),
            "today": day_chart(connection, read_campaign(version.content), clock.now()),
            "ads": [(read_ad(revision.version.content), revision) for revision in latest],
            "more_ads": ads.next_cursor,
            "history": history_of(connection, "campaign", name, before),
        }

    worker = worker_of(request)
    context = await worker.report(read)
    results = await recent_results(worker, [ad.id for ad, _ in context["ads"]])
    return render(request, "campaigns/campaign.html", 200, results=results, **context)


@router.api_route("/new-campaign", methods=["GET", "POST"], dependencies=[MANAGER])
async def new_campaign(request: Request) -> Response:
    currency = worker_of(request).settings.currency
    boxes = blank("campaign", currency=currency, time_zone="UTC", pacing="even")
    return await saving.create(request, "campaign", boxes)


@router.api_route("/campaigns/{id}/edit", methods=["GET", "POST"], dependencies=[MANAGER])
async def edit_campaign(request: Request, name: Id) -> Response:
    return await saving.edit(request, "campaign", name)


@router.post("/campaigns/{id}/status", dependencies=[MANAGER])
async def set_campaign_status(request: Request, name: Id) -> Response:
    return await saving.set_status(request, "campaign", name)


@router.api_route("/campaigns/{id}/new-ad", methods=["GET", "POST"], dependencies=[MANAGER])
async def new_ad(request: Request, name: Id) -> Response:
    await worker_of(request).read(partial(store.fetch, kind="campaign", name=name))
    return await saving.create(request, "ad", blank("ad", campaign=name, pricing="cpc"))
