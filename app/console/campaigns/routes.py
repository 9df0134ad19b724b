"""The routes of the lists of campaigns and ads, of a campaign's pages, and of the import."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.access.roles import Role
from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.models import read_campaign
from app.campaigns.routes import csv_file
from app.campaigns.store import Filter
from app.console.auth import NEEDS_AUDIT_OR_MANAGE, NEEDS_MANAGE
from app.console.campaigns import editing, importing
from app.console.campaigns.editing import blank_values, form_values
from app.console.campaigns.views import (
    Filters,
    ads_by_id,
    day_chart,
    history_of,
    progress_by_id,
    recent_results,
    stored_table,
)
from app.console.figures import read_figures, summarize
from app.console.pages import render, roles_of
from app.console.periods import Last30Days
from app.console.tables import FigureTable, TableQuery
from app.core import clock
from app.web.parameters import Id
from app.web.worker import worker_of

router = APIRouter(prefix="/console")


@dataclass(frozen=True, eq=False)
class _ListPage:
    """What differs between the list of campaigns and the list of ads."""

    groups: list[str]
    read_details: Callable[[Connection, list[str]], Mapping[str, object]]  # of the rows shown
    template: str
    file_name: str

    async def show(
        self,
        request: Request,
        filters: Filters,
        period: Last30Days,
        options: TableQuery,
        find: str = "",
    ) -> Response:
        def read(connection: Connection) -> Response:
            shown = period if Role.AUDIT in roles_of(request) else None
            table = stored_table(connection, self.groups, shown, filters, options, find)
            if options.as_csv:
                return table.download(self.file_name)
            details = self.read_details(connection, table.shown_names())
            return render(request, self.template, period=period, table=table, details=details)

        return await read_figures(request, read)


_CAMPAIGNS = _ListPage(
    ["campaign", "advertiser"], progress_by_id, "campaigns/list.html", "campaigns.csv"
)
_ADS = _ListPage(["ad", "campaign"], ads_by_id, "campaigns/ads.html", "ad-figures.csv")
router.add_api_route("/campaigns", _CAMPAIGNS.show, dependencies=[NEEDS_AUDIT_OR_MANAGE])
router.add_api_route("/ads", _ADS.show, dependencies=[NEEDS_AUDIT_OR_MANAGE])


@router.get("/campaigns/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaign_page(
    request: Request, name: Id, period: Last30Days, options: TableQuery, before: str | None = None
) -> Response:
    """Show a campaign. `before` pages through its history."""
    shown = period if Role.AUDIT in roles_of(request) else None

    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "campaign", name)
        campaign = read_campaign(version.content)
        table = stored_table(connection, ["ad"], shown, Filter(campaign=name), options)
        return {
            "campaign": with_progress(connection, [version])[0],
            "currency": campaign.currency,
            "values": form_values(version),
            "summary": shown and summarize(connection, shown, campaign.currency, campaign=name),
            "today": day_chart(connection, campaign, clock.now()),
            "table": table,
            "ads": ads_by_id(connection, table.shown_names()),
            "history": history_of(connection, "campaign", name, before),
        }

    context = await read_figures(request, read)
    table: FigureTable = context["table"]
    if options.as_csv:
        return table.download("ad-figures.csv")
    results = await recent_results(worker_of(request), context["ads"])
    return render(request, "campaigns/campaign.html", period=period, results=results, **context)


@router.api_route("/new-campaign", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_campaign(request: Request, advertiser: str = "") -> Response:
    settings = worker_of(request).settings
    usual = {"currency": settings.currency, "time_zone": settings.time_zone, "pacing": "even"}
    values = blank_values("campaign", advertiser=advertiser, **usual)
    return await editing.create(request, "campaign", values)


@router.api_route("/campaigns/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_campaign(request: Request, name: Id) -> Response:
    return await editing.edit(request, "campaign", name)


@router.post("/campaigns/{id}/status", dependencies=[NEEDS_MANAGE])
async def set_campaign_status(request: Request, name: Id) -> Response:
    return await editing.set_status(request, "campaign", name)


@router.get("/campaigns.csv", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaigns_file(request: Request, filters: Filters) -> Response:
    return await csv_file(request, "campaign", filters)


@router.api_route("/import", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def import_page(request: Request) -> Response:
    return await importing.handle(request)
