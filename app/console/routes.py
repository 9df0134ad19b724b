"""The console's pages."""

from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response

from app.auctions import queries
from app.auctions.record import revenue
from app.audit.analysis import Analysis
from app.audit.lane import audit_lane
from app.audit.replay import replay
from app.billing.ledger import entries_of
from app.console import sign_in
from app.console.pages import HOME, STYLESHEET, redirect, render
from app.console.trends import MOST_AUCTIONS, trends
from app.console.views import auction_view, change_view
from app.core import clock
from app.core.errors import DamagedRecordError, InvalidError
from app.core.names import is_id
from app.web.feature import Feature
from app.web.parameters import AuctionId, InPeriod, advertiser_filter
from app.web.worker import worker_of

router = APIRouter(include_in_schema=False)
_pages = APIRouter(prefix=HOME, dependencies=[Depends(sign_in.require_auditor)])

_AUCTIONS_ON_A_PAGE = 20


@router.get("/")
@router.get("/console")
async def home() -> Response:
    return redirect(HOME)


@router.get("/console/console.css")
async def stylesheet() -> Response:
    return Response(STYLESHEET, media_type="text/css", headers={"Cache-Control": "max-age=300"})


@_pages.get("")
async def auctions_page(
    request: Request,
    period: InPeriod,
    prefix: Annotated[str, Query(alias="id")] = "",
    winner: str | None = None,
    currency: str | None = None,
    cursor: str | None = None,
) -> Response:
    worker, prefix = worker_of(request), prefix.strip()
    if prefix and not is_id(prefix):
        raise InvalidError.at("", "An auction's id has only letters, digits and ._:- in it.")
    search = partial(
        queries.page,
        period=period,
        winner=advertiser_filter(winner, "/winner"),
        limit=_AUCTIONS_ON_A_PAGE,
        cursor=cursor,
        id_prefix=prefix,
    )
    found, totals = await worker.report(search), None
    narrowed = bool(prefix or winner or cursor)
    if found.items and not narrowed:
        totals = await worker.report(partial(trends, period=period, currency=currency))
    searched = narrowed or period != clock.Period()
    return render(
        request,
        "auctions.html",
        found=found,
        trends=totals,
        searched=searched,
        period=period,
        most=MOST_AUCTIONS,
    )


@_pages.get("/{id}")
async def auction_page(
    request: Request,
    auction_id: AuctionId,
    find: str = "",
    page: Annotated[int, Query(ge=1)] = 1,
    arithmetic: Annotated[Literal["float", "exact"] | None, Query(alias="replay")] = None,
) -> Response:
    worker = worker_of(request)
    record = await worker.read(partial(queries.fetch, auction_id=auction_id))
    entries = await worker.read(partial(entries_of, auction_id=auction_id))

    def show() -> Response:
        context: dict[str, Any] = {"record": record}
        try:
            analysis = Analysis.of_record(record, worker.settings.solver_budget)
            context["answer"] = record.answer()
        except DamagedRecordError:
            return render(request, "damaged.html", verdict=replay(record), **context)
        context["verdict"] = arithmetic and replay(record, exact=arithmetic == "exact")
        context["entries"] = [(entry, clock.to_text(entry.occurred_at)) for entry in entries]
        return render(request, "auction.html", **context, **auction_view(analysis, find, page))

    return await worker.part(audit_lane).run(show)


@_pages.api_route("/{id}/try", methods=["GET", "POST"])
async def change_page(request: Request, auction_id: AuctionId, bid: str | None = None) -> Response:
    worker = worker_of(request)
    form = await sign_in.read_form(request) if request.method == "POST" else None
    record = await worker.read(partial(queries.fetch, auction_id=auction_id))

    def show() -> Response:
        view = change_view(record, worker.settings, bid, form)
        return render(
            request, "change.html", 422 if view["errors"] else 200, revenue=revenue, **view
        )

    return await worker.part(audit_lane).run(show)


router.include_router(_pages)
router.include_router(sign_in.router)


feature = Feature(router)
