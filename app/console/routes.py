"""The console's pages, put together as one feature."""

from fastapi import APIRouter, Response

from app.console import advertisers, auth, billing, forecasts, overview, placements, spend
from app.console.auctions import routes as auctions
from app.console.campaigns import ads
from app.console.campaigns import routes as campaigns
from app.console.pages import STYLESHEET
from app.web.worker import Feature

router = APIRouter(include_in_schema=False)


@router.get("/console/console.css")
async def stylesheet() -> Response:
    return Response(STYLESHEET, media_type="text/css", headers={"Cache-Control": "max-age=300"})


for pages in (
    auth,
    overview,
    advertisers,
    campaigns,
    ads,
    placements,
    forecasts,
    spend,
    billing,
    auctions,
):
    router.include_router(pages.router)

feature = Feature(router)
