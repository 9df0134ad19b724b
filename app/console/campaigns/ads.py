"""The pages about ads: each one's figures, searches and diagnosis, and its forms."""

from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.access.roles import Role
from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.models import read_ad
from app.campaigns.routes import csv_file
from app.campaigns.store import Filter
from app.console.auth import NEEDS_AUDIT_OR_MANAGE, NEEDS_MANAGE
from app.console.campaigns import editing
from app.console.campaigns.editing import blank_values, form_values
from app.console.campaigns.views import Filters, history_of, recent_results
from app.console.charts import offer_chart
from app.console.figures import ledger_rows, read_figures, summarize
from app.console.pages import render, roles_of
from app.console.periods import Last30Days
from app.console.tables import FigureTable, TableQuery
from app.forecasts.diagnosis import TrialSearch, diagnose, learned_rate
from app.forecasts.routes import forecast_executor
from app.web.parameters import Id
from app.web.worker import worker_of

router = APIRouter(prefix="/console")

_MOST_RATES = 12  # placements whose learned rates an ad's page lists


@router.get("/ads.csv", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def ads_file(request: Request, filters: Filters) -> Response:
    return await csv_file(request, "ad", filters)


@router.get("/ads/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def ad_page(
    request: Request,
    name: Id,
    period: Last30Days,
    options: TableQuery,
    before: str | None = None,
    placement: str = "",
    search: str = "",
    category: str = "",
) -> Response:
    """Show an ad. With a `placement`, also say whether it would show there for the `search`."""
    worker, is_auditor = worker_of(request), Role.AUDIT in roles_of(request)

    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "ad", name)
        ad, values = read_ad(version.content), form_values(version)
        campaign = with_progress(connection, [store.fetch(connection, "campaign", ad.campaign)])[0]
        only = {"campaign": ad.campaign, "ad": name}
        searches = ledger_rows(connection, period, ["query"], **only) if is_auditor else []
        figures = partial(summarize, connection, period, campaign.currency, campaign=ad.campaign)
        return {
            "ad": ad,
            "values": values,
            "chart": offer_chart(values["offer"], values["max_price"], ad.pricing),
            "campaign": campaign,
            "currency": campaign.currency,
            "summary": figures(ad=name) if is_auditor else None,
            "table": FigureTable(["query"], searches, options),
            "placements": [each.id for each in store.names(connection, "placement", Filter())],
            "history": history_of(connection, "ad", name, before),
        }

    context = await read_figures(request, read)
    table: FigureTable = context["table"]
    if options.as_csv:
        return table.download("searches.csv")
    own = [each for each in context["placements"] if each in (context["ad"].placements or [each])]
    rates = {each: await learned_rate(worker, name, each) for each in own[:_MOST_RATES]}
    diagnosis, executor = None, worker.component(forecast_executor)
    if placement:
        trial = TrialSearch(placement, search or None, category or None)
        diagnosis = await diagnose(worker, executor, name, trial, hide_prices=not is_auditor)
    return render(
        request,
        "campaigns/ad.html",
        period=period,
        rates=rates,
        usual_placement="search" if "search" in own else next(iter(own), None),
        diagnosis=diagnosis,
        results=await recent_results(worker, [name]),
        **context,
    )


@router.api_route("/campaigns/{id}/new-ad", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_ad(request: Request, name: Id) -> Response:
    await worker_of(request).read(partial(store.fetch, kind="campaign", name=name))
    return await editing.create(request, "ad", blank_values("ad", campaign=name, pricing="cpc"))


@router.api_route("/ads/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_ad(request: Request, name: Id) -> Response:
    return await editing.edit(request, "ad", name)


@router.post("/ads/{id}/status", dependencies=[NEEDS_MANAGE])
async def set_ad_status(request: Request, name: Id) -> Response:
    return await editing.set_status(request, "ad", name)
