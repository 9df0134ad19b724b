"""The pages about placements: their figures, their slots and floors, and a search to try."""

from functools import partial
from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.access.roles import Role
from app.campaigns import store
from app.campaigns.models import read_placement
from app.campaigns.store import Filter
from app.console.auth import NEEDS_AUDIT_OR_MANAGE, NEEDS_MANAGE
from app.console.campaigns import editing
from app.console.campaigns.views import history_of
from app.console.figures import add_up, auction_rows, ledger_rows, read_figures, summarize
from app.console.pages import render, roles_of
from app.console.periods import Last30Days
from app.console.tables import FigureTable, TableQuery, with_idle
from app.core.errors import ForbiddenError
from app.explain.explanation import Analysis
from app.explain.routes import try_auction
from app.web.parameters import Id
from app.web.worker import worker_of
from engine.ads import bids_by_nearness

router = APIRouter(prefix="/console")

_COLUMNS = "auctions", "fill", "clicks", "ctr", "cpc", "spend", "roas"
_MOST_LOSERS = 10


@router.get("/placements", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def placements_page(request: Request, period: Last30Days, options: TableQuery) -> Response:
    sees_figures = Role.AUDIT in roles_of(request)

    def show(connection: Connection) -> Response:
        readers = (ledger_rows, auction_rows) if sees_figures else ()
        rows = add_up(row for read in readers for row in read(connection, period, ["placement"]))
        everyone = ((each.id,) for each in store.names(connection, "placement", Filter()))
        columns = _COLUMNS if sees_figures else ()
        table = FigureTable(["placement"], with_idle(rows, everyone), options, columns)
        if options.as_csv:
            return table.download("placements.csv")
        found = store.current(connection, "placement", table.shown_names())
        placements = {name: read_placement(version.content) for name, version in found.items()}
        return render(
            request, "placements/list.html", period=period, table=table, placements=placements
        )

    return await read_figures(request, show)


@router.get("/placements/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def placement_page(
    request: Request,
    name: Id,
    period: Last30Days,
    search: str | None = None,
    category: str = "",
    before: str | None = None,
) -> Response:
    worker, roles = worker_of(request), roles_of(request)
    may_try = Role.AUDIT in roles or Role.SERVE in roles  # as for POST /v1/simulations

    def read(connection: Connection) -> dict[str, Any]:
        placement = read_placement(store.fetch(connection, "placement", name).content)
        figures = partial(summarize, connection, period, placement.currency, with_fill=True)
        return {
            "placement": placement,
            "currency": placement.currency,
            "summary": figures(placement=name) if Role.AUDIT in roles else None,
            "history": history_of(connection, "placement", name, before),
        }

    context = await read_figures(request, read) | {
        "period": period,
        "may_try": may_try,
        "trial": None,
    }
    if search is not None:
        if not may_try:
            raise ForbiddenError("Trying a search shows prices, so it needs the audit role.")
        auction = {"placement": name, "query": search, "categories": [category] if category else []}
        context["trial"] = await try_auction(worker, msgspec.json.encode(auction), _trial_view)
    return render(request, "placements/placement.html", 200, **context)


@router.api_route("/new-placement", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_placement(request: Request) -> Response:
    blank = editing.blank_placement(worker_of(request).settings.currency)
    return await editing.create(request, "placement", blank)


@router.api_route("/placements/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_placement(request: Request, name: Id) -> Response:
    return await editing.edit(request, "placement", name)


def _trial_view(analysis: Analysis) -> dict[str, Any]:
    """The winners of a tried search, and the ads that came nearest to winning."""
    losers = [n for n in bids_by_nearness(analysis.clearing) if analysis.outcomes[n] != "won"]
    return {
        "slots": analysis.slots,
        "reasons": analysis.slot_reasons(),
        "found": len(analysis.bids),
        "losers": analysis.bid_reasons(losers[:_MOST_LOSERS]),
    }
