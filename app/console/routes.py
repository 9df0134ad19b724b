"""The console's pages, put together as one feature.

Figures count every entry, but these lists and charts read a bounded amount:

- Searches with no ad: each day's 200 commonest, of the latest 400 days. Their counts are exact.
- Needs attention: 5,000 active campaigns.
- Latest clicks: the period's latest 500,000 entries.
- Charts of auctions: the latest 100,000, or 10,000 that a search found.
- A campaign's day: its latest 50,000 charges one by one, and the rest as a total.
- How an ad won and lost: 100 auctions, among the latest 5,000.
- Try a change: 12 bids on the form. The rest take part unchanged.
"""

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
