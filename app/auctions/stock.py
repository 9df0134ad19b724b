"""Looking up the stored ads and campaigns that a request names, in a worker's own memory."""

from collections.abc import Sequence

from app.auctions.admission import Stock
from app.auctions.request import AuctionRequest
from app.auctions.stored_ads import CachedAd, prepare
from app.budgets.cache import CampaignTrackers
from app.campaigns.cache import VersionCache
from app.core import clock
from app.web.worker import Worker


class Stockroom:
    def __init__(self, worker: Worker) -> None:
        settings = worker.settings
        self._ads = VersionCache(
            worker, "ad", lambda version: prepare(version.content), settings.cached_ads
        )
        self._standings = worker.component(CampaignTrackers)
        self._most_cells = settings.max_cells

    async def stock_for(self, request: AuctionRequest) -> Stock | None:
        """None if it names nothing stored. It makes a query only for what it has not seen."""
        if not request.names_stored:
            return None
        ads = self._ads.find(request.candidates)
        if ads is None:
            ads = await self._ads.load(request.candidates)
        names = _campaigns(request, ads)
        campaigns = self._standings.find(names, clock.now())
        if campaigns is None:
            campaigns = await self._standings.load(names, clock.now())
        return Stock(ads, campaigns, self._most_cells)


def _campaigns(request: AuctionRequest, ads: Sequence[CachedAd | None]) -> list[str]:
    inline = [str(bid.campaign) for _, bid in request.campaign_bids]
    return [ad.campaign if ad else "" for ad in ads] + inline
