"""The first page: how the shop's advertising is doing, and what needs attention."""

from typing import Any, NamedTuple

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection, exists, select

from app.access.roles import Role
from app.auctions.no_ad_searches import top_no_ad_searches
from app.auctions.tables import auctions
from app.billing.tables import ledger
from app.budgets.progress import BudgetProgress, progress_of
from app.budgets.status import has_budget
from app.budgets.store import readable
from app.campaigns import store
from app.campaigns.models import CampaignContent
from app.campaigns.store import Filter
from app.console.auth import NEEDS_CONSOLE_ROLE
from app.console.figures import ledger_rows, read_figures, summarize
from app.console.pages import HOME, redirect, render, roles_of
from app.console.periods import Last30Days
from app.console.tables import FigureTable, TableOptions
from app.core import clock
from app.sealed_log.sealer import Sealer
from app.web.worker import worker_of

router = APIRouter()

_TOP_ADVERTISERS = 8
_TOP_SEARCHES = 8
_MOST_CHECKED = 5000  # active campaigns


class HeldBack(NamedTuple):
    """The running campaigns that bid less than in full, those that are out of budget first."""

    campaigns: list[tuple[CampaignContent, BudgetProgress]]
    only_first: int | None  # how many campaigns were checked, if not all


@router.get(HOME, dependencies=[NEEDS_CONSOLE_ROLE])
async def overview_page(request: Request, period: Last30Days, currency: str = "") -> Response:
    if Role.AUDIT not in (roles := roles_of(request)):
        return redirect(f"{HOME}/campaigns" if Role.MANAGE in roles else f"{HOME}/billing")
    worker = worker_of(request)

    def read(connection: Connection) -> dict[str, Any]:
        code = currency or worker.settings.currency
        summary = summarize(connection, period, code, or_busiest=True, with_fill=True)
        rows = ledger_rows(connection, period, ["advertiser"])
        own = (row for row in rows if row.currency == summary.currency)
        top = sorted(own, key=lambda row: -row.figures.spend_nanos)[:_TOP_ADVERTISERS]
        return {
            "summary": summary,
            "currency": summary.currency,
            "advertisers": FigureTable(
                ["advertiser"], top, TableOptions(), ["clicks", "spend", "roas"]
            ),
            "no_ad": top_no_ad_searches(connection, period.times, _TOP_SEARCHES),
            "held_back": _held_back(connection),
            "is_new": not any(
                connection.scalar(select(exists(t.select()))) for t in (auctions, ledger)
            ),
        }

    context, unsealed = await read_figures(request, read), worker.component(Sealer).is_behind
    return render(request, "overview.html", 200, period=period, unsealed=unsealed, **context)


def _held_back(connection: Connection) -> HeldBack:
    page = store.page(connection, "campaign", Filter(status="active"), _MOST_CHECKED, None)
    campaigns = [*filter(has_budget, readable(version.content for version in page.versions))]
    progress = progress_of(connection, campaigns, clock.now())
    found = [
        (campaign, made)
        for campaign in campaigns
        if (made := progress[campaign.id]).held_back and made.state != "not_running"
    ]
    found.sort(key=lambda pair: (pair[1].state == "serving", pair[1].pace, -pair[1].spent_today))
    return HeldBack(found, _MOST_CHECKED if page.next_cursor else None)
