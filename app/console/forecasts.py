"""The forecast pages: what another floor would earn, or another value for an ad would win."""

from functools import partial
from typing import Literal

from fastapi import APIRouter, Request, Response

from app.access.roles import Role
from app.auctions.wins_index import WinsIndexer
from app.campaigns import store
from app.campaigns.models import read_placement
from app.console.auctions.search import LabelFilter
from app.console.auth import NEEDS_AUDIT, NEEDS_AUDIT_OR_MANAGE
from app.console.charts import Marker, Plot, Series, plot
from app.console.formats import short
from app.console.pages import render, roles_of
from app.console.periods import AllTime
from app.core.errors import InvalidError
from app.core.money import UNITS
from app.core.text import CURRENCY_RULE, is_currency
from app.forecasts.floors import floor_curve
from app.forecasts.landscape import landscape_of
from app.forecasts.notes import floor_verdict
from app.forecasts.routes import forecast_executor
from app.web.parameters import Id
from app.web.worker import worker_of
from clearslot.wire.forecasts import FloorCurve, Landscape

router = APIRouter(prefix="/console")


@router.get("/floors", dependencies=[NEEDS_AUDIT])
async def floors_page(
    request: Request,
    period: AllTime,
    label: LabelFilter,
    placement: str = "",
    currency: str = "",
    pricing: Literal["", "cpc", "cpm"] = "",
) -> Response:
    if currency and not is_currency(currency):
        raise InvalidError.at("/currency", CURRENCY_RULE)
    worker, content = worker_of(request), None
    if name := placement.strip():
        version = await worker.read(partial(store.fetch, kind="placement", name=name))
        currency = (content := read_placement(version.content)).currency
        await worker.component(WinsIndexer).catch_up()
    sweep = partial(floor_curve, label=label, currency=currency.upper() or None)
    work = partial(sweep, worker.database, period.times, pricing=pricing or None)
    curve = await worker.component(forecast_executor).run(work)
    return render(
        request,
        "floors.html",
        period=period,
        placement=content,
        curve=curve,
        currency=curve.currency,
        verdict=floor_verdict(curve),
        charts=_floor_charts(curve),
    )


@router.get("/ads/{id}/landscape", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def landscape_page(request: Request, name: Id, period: AllTime) -> Response:
    worker, hide_prices = worker_of(request), Role.AUDIT not in roles_of(request)
    work = partial(landscape_of, worker.database, name, period.times, hide_prices=hide_prices)
    landscape = await worker.component(forecast_executor).run(work)
    context = {"landscape": landscape, "currency": landscape.currency, "period": period}
    return render(request, "landscape.html", 200, charts=_value_charts(landscape), **context)


def _floor_charts(curve: FloorCurve) -> dict[str, Plot]:
    best, as_run = curve.best, curve.as_run
    if best is None or as_run is None:
        return {}
    floors, chosen = [point.floor or 0 for point in curve.points], best.floor or 0

    def chart(field: str, unit: str, scale: float = 1) -> Plot:
        heights = [scale * getattr(point, field) for point in curve.points]
        level = scale * getattr(as_run, field)
        lines = [
            Series(list(zip(floors, heights, strict=True)), "With this floor", style="c0 heavy"),
            Series([(0, level), (floors[-1], level)], "With the floors you had", style="c9 d1"),
        ]
        marks = [Marker(chosen, f"Best floor {short(chosen, curve.currency or '')}")]
        dot = chosen, scale * getattr(best, field)
        return plot(lines, (f"Floor {UNITS[curve.pricing]}", unit), marks, dot)

    money = f"{curve.currency} per thousand auctions"
    return {
        "Expected revenue": chart("revenue", money),
        "Fill": chart("fill", "%", 100),
        "Advertisers’ gain": chart("gain", money),
    }


def _value_charts(landscape: Landscape) -> dict[str, Plot]:
    def chart(field: str, unit: str) -> Plot:
        heights = {point.value: getattr(point, field) for point in landscape.points}
        now = landscape.value
        return plot(
            [Series(list(heights.items()), style="c0 heavy")],
            (f"Bid {UNITS[landscape.pricing]}", unit),
            [Marker(now, f"Now {short(now, landscape.currency)}")],
            (now, heights[now]) if now in heights else None,
        )

    titles = {"wins": "Wins", "clicks": "Expected clicks", "spend": "Expected spend"}
    units = {"wins": "Auctions won", "clicks": "Clicks", "spend": landscape.currency}
    return {titles[field]: chart(field, units[field]) for field in titles if landscape.points}
