"""Finds an auction's stored ads and campaigns in a worker's memory, and loads what is missing."""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np

from app.auctions.ad_table import UNKNOWN_AD, AdTable, PackedAd, columns_of, pack_ad
from app.auctions.eligibility import (
    CAMPAIGN_ROW,
    FOREVER,
    EligibleAds,
    campaign_row,
    campaign_rows,
    find_eligible,
)
from app.auctions.request import AuctionRequest
from app.budgets.cache import CampaignTrackers
from app.budgets.tracker import CampaignState
from app.campaigns.cache import VersionCache
from app.core import clock
from app.web.worker import Worker


class AdCache:
    """The ad table, with a row beside it for the state of each campaign that its ads point to."""

    def __init__(self, worker: Worker) -> None:
        self._currency, self._most_cells = worker.settings.currency, worker.settings.max_cells
        self._table = AdTable()
        self._versions = VersionCache(
            worker,
            "ad",
            lambda version: pack_ad(version.content),
            worker.settings.cached_ads,
            self._table,
        )
        self._campaign_ids: list[str] = []  # the table's list that `_campaigns` is in step with
        self._campaigns = campaign_rows([])
        self._trackers = worker.component(CampaignTrackers)
        self._trackers.on_change(self._expire)

    def find(self, request: AuctionRequest) -> EligibleAds | None:
        """Judges the ads and campaigns that a request names. Returns None if `load` is needed."""
        table, ids, now = self._table, request.candidates, clock.now()
        try:
            rows = (
                itemgetter(*ids)(table.row_of) if len(ids) > 1 else [table.row_of[i] for i in ids]
            )
        except KeyError:
            return None
        trackers = self._trackers.find(request.bid_campaigns, now) if request.campaign_bids else []
        if trackers is None:
            return None
        self._follow_table()
        states = [tracker.state if tracker else None for tracker in trackers]
        currency = request.currency(self._currency)
        while True:
            found = find_eligible(
                request,
                table.columns,
                rows,
                self._campaigns,
                states,
                currency,
                self._most_cells,
                now,
            )
            if isinstance(found, EligibleAds):
                return found
            if not self._renew(found.rows, now):
                return None

    async def load(self, request: AuctionRequest) -> EligibleAds:
        """Like `find`, but asks the database for what the worker has not seen."""
        if found := self.find(request):
            return found
        new = await self._versions.load([i for i in request.candidates if i not in self._table])
        await self._trackers.load(_campaigns_of(request, new), clock.now())
        if found := self.find(request):
            return found
        # Some of it has already left the cache again, or was changed while it was read.
        ads = await self._versions.load(request.candidates)
        states = await self._trackers.load(_campaigns_of(request, ads), clock.now())
        return eligible_among(request, ads, states, self._currency, self._most_cells)

    def _follow_table(self) -> None:
        """Gives each of the table's campaigns a row. A new row is outdated until it is renewed."""
        ids = self._table.campaign_ids
        if ids is not self._campaign_ids or len(ids) > len(self._campaigns):
            kept = self._campaigns if ids is self._campaign_ids else campaign_rows([None])
            self._campaign_ids = ids
            self._campaigns = np.concatenate((kept, np.zeros(len(ids), CAMPAIGN_ROW)))

    def _renew(self, rows: list[int], now: int) -> bool:
        """Copies campaigns' states from their trackers, and says whether all are in memory."""
        trackers = self._trackers.find([self._campaign_ids[row] for row in rows], now)
        for row, tracker in zip(rows, trackers or (), strict=False):
            state, until = (tracker.state, tracker.valid_until) if tracker else (None, FOREVER)
            self._campaigns[row] = campaign_row(state, max(until, now + 1))
        return trackers is not None

    def _expire(self, campaign: str) -> None:
        if row := self._table.campaign_row_of.get(campaign):
            self._follow_table()
            self._campaigns["valid_until"][row] = 0


def eligible_among(
    request: AuctionRequest,
    ads: Sequence[PackedAd | None],
    campaigns: Sequence[CampaignState | None],
    default_currency: str,
    most_cells: int,
) -> EligibleAds:
    """Judges an auction's ads in a table of their own. None stands for what does not exist.

    `campaigns` has an item for each candidate, and then for each inline bid that names a campaign.
    """
    columns, count = columns_of([ad or UNKNOWN_AD for ad in ads]), len(ads)
    states, currency = campaign_rows(campaigns[:count]), request.currency(default_currency)
    found = find_eligible(
        request, columns, range(count), states, campaigns[count:], currency, most_cells, 0
    )
    assert isinstance(found, EligibleAds)  # these campaign rows are valid for ever
    return found


def _campaigns_of(request: AuctionRequest, ads: Sequence[PackedAd | None]) -> list[str]:
    return [ad.details.campaign if ad else "" for ad in ads] + request.bid_campaigns
