"""The console's pages, put together as one feature."""

from fastapi import APIRouter, Response

from app.console import sign_in, spend, what_if
from app.console.auctions import routes as auctions
from app.console.campaigns import ad_routes, imports
from app.console.campaigns import routes as campaigns
from app.console.pages import STYLESHEET
from app.web.worker import Feature

router = APIRouter(include_in_schema=False)


@router.get("/console/console.css")
async def stylesheet() -> Response:
    return Response(STYLESHEET, media_type="text/css", headers={"Cache-Control": "max-age=300"})


for pages in (sign_in, auctions, campaigns, ad_routes, imports, spend, what_if):
    router.include_router(pages.router)

feature = Feature(router)
