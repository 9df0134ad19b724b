"""The routes of the pages about campaigns and ads, including their import and export."""

from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Request, Response
from sqlalchemy import Connection

from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.models import read_ad, read_campaign
from app.campaigns.routes import csv_file, read_filter
from app.campaigns.store import Filter
from app.console.auth import NEEDS_AUDIT_OR_MANAGE, NEEDS_MANAGE
from app.console.campaigns import editing, importing
from app.console.campaigns.editing import blank_values, form_values
from app.console.campaigns.views import day_chart, history_of, recent_results, version_changes
from app.console.charts import offer_chart
from app.console.pages import render
from app.core import clock
from app.web.parameters import Id
from app.web.worker import worker_of

router = APIRouter(prefix="/console")

_CAMPAIGNS_PER_PAGE = 50
_ADS_PER_PAGE = 20


async def _filter(
    advertiser: str = "", campaign: str = "", status: Literal["", "active", "paused"] = ""
) -> Filter:
    """Read the search form, which sends its empty inputs too."""
    return await read_filter(advertiser, campaign.strip(), status or None)


Filters = Annotated[Filter, Depends(_filter)]


@router.get("/campaigns", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaigns_page(request: Request, filters: Filters, cursor: str | None = None) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        page = store.page(connection, "campaign", filters, _CAMPAIGNS_PER_PAGE, cursor)
        campaigns = with_progress(connection, page.versions)
        return {"campaigns": campaigns, "next_cursor": page.next_cursor}

    context = await worker_of(request).read(read)
    return render(request, "campaigns/list.html", 200, **context)


@router.get("/campaigns/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaign_page(
    request: Request, name: Id, after: str | None = None, before: str | None = None
) -> Response:
    """Show a campaign. `after` pages through its ads, and `before` through its history."""

    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "campaign", name)
        ads = store.page(connection, "ad", Filter(campaign=name), _ADS_PER_PAGE, after)
        latest = version_changes(connection, "ad", ads.versions)
        return {
            "campaign": with_progress(connection, [version])[0],
            "values": form_values(version),
            "today": day_chart(connection, read_campaign(version.content), clock.now()),
            "ads": [(read_ad(changes.version.content), changes) for changes in latest],
            "more_ads": ads.next_cursor,
            "history": history_of(connection, "campaign", name, before),
        }

    worker = worker_of(request)
    context = await worker.report(read)
    results = await recent_results(worker, [ad.id for ad, _ in context["ads"]])
    return render(request, "campaigns/campaign.html", 200, results=results, **context)


@router.api_route("/new-campaign", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_campaign(request: Request) -> Response:
    currency = worker_of(request).settings.currency
    values = blank_values("campaign", currency=currency, time_zone="UTC", pacing="even")
    return await editing.create(request, "campaign", values)


@router.api_route("/campaigns/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_campaign(request: Request, name: Id) -> Response:
    return await editing.edit(request, "campaign", name)


@router.post("/campaigns/{id}/status", dependencies=[NEEDS_MANAGE])
async def set_campaign_status(request: Request, name: Id) -> Response:
    return await editing.set_status(request, "campaign", name)


@router.api_route("/campaigns/{id}/new-ad", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_ad(request: Request, name: Id) -> Response:
    await worker_of(request).read(partial(store.fetch, kind="campaign", name=name))
    return await editing.create(request, "ad", blank_values("ad", campaign=name, pricing="cpc"))


@router.get("/ads/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def ad_page(request: Request, name: Id, before: str | None = None) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "ad", name)
        ad, values = read_ad(version.content), form_values(version)
        campaign = store.fetch(connection, "campaign", ad.campaign)
        return {
            "ad": ad,
            "chart": offer_chart(values["offer"], values["max_price"], ad.pricing),
            "campaign": with_progress(connection, [campaign])[0],
            "history": history_of(connection, "ad", name, before),
        }

    worker = worker_of(request)
    context = await worker.read(read)
    results = await recent_results(worker, [name])
    return render(request, "campaigns/ad.html", 200, results=results, **context)


@router.api_route("/ads/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_ad(request: Request, name: Id) -> Response:
    return await editing.edit(request, "ad", name)


@router.post("/ads/{id}/status", dependencies=[NEEDS_MANAGE])
async def set_ad_status(request: Request, name: Id) -> Response:
    return await editing.set_status(request, "ad", name)


@router.get("/ads.csv", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def ads_file(request: Request, filters: Filters) -> Response:
    return await csv_file(request, "ad", filters)


@router.get("/campaigns.csv", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaigns_file(request: Request, filters: Filters) -> Response:
    return await csv_file(request, "campaign", filters)


@router.api_route("/import", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def import_page(request: Request) -> Response:
    return await importing.handle(request)
