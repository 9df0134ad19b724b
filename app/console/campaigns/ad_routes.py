"""Routes of the pages about one ad."""

from typing import Any

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.models import read_ad
from app.campaigns.routes import Id
from app.console.campaigns import saving
from app.console.campaigns.boxes import boxes_of
from app.console.campaigns.history import history_of
from app.console.campaigns.losses import recent_results
from app.console.offer_charts import offer_chart
from app.console.pages import render
from app.console.viewers import EITHER, MANAGER
from app.web.worker import worker_of

router = APIRouter(prefix="/console/ads")


@router.get("/{id}", dependencies=[EITHER])
async def ad_page(request: Request, name: Id, before: str | None = None) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "ad", name)
        ad, boxes = read_ad(version.content), boxes_of(version)
        campaign = store.fetch(connection, "campaign", ad.campaign)
        return {
            "ad": ad,
            "chart": offer_chart(boxes["offer"], boxes["max_price"], ad.pricing),
            "campaign": with_progress(connection, [campaign])[0],
            "history": history_of(connection, "ad", name, before),
        }

    worker = worker_of(request)
    context = await worker.read(read)
    results = await recent_results(worker, [name])
    return render(request, "campaigns/ad.html", 200, results=results, **context)


@router.api_route("/{id}/edit", methods=["GET", "POST"], dependencies=[MANAGER])
async def edit_ad(request: Request, name: Id) -> Response:
    return await saving.edit(request, "ad", name)


@router.post("/{id}/status", dependencies=[MANAGER])
async def set_ad_status(request: Request, name: Id) -> Response:
    return await saving.set_status(request, "ad", name)
