"""Finds an auction's stored ads and campaigns in a worker's memory, and loads what is missing."""

import asyncio
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from more_itertools import chunked

from app.access.secrets import Secrets
from app.auctions.ad_table import (
    UNKNOWN_AD,
    AdTable,
    PackedAd,
    columns_of,
    integer_array,
    is_searchable,
    pack_ad,
)
from app.auctions.eligibility import (
    CAMPAIGN_ROW,
    FOREVER,
    CandidateRows,
    EligibleAds,
    campaign_row,
    campaign_rows,
    find_eligible,
)
from app.auctions.request import AuctionRequest, Lookups, read_request
from app.auctions.search import drop_excluded_and_repeated, find_candidates
from app.budgets.cache import CampaignTrackers
from app.budgets.tracker import CampaignState
from app.campaigns.cache import VersionCache
from app.campaigns.models import PlacementContent, read_placement
from app.core import clock
from app.core.errors import UnavailableError, UnknownPlacementError
from app.listings.click_rates import ClickRates
from app.listings.tokenizer import Tokenizer
from app.web.worker import Worker
from engine.ads import Array

_PRELOAD_SECONDS = 0.2
_PRELOADED_AT_ONCE = 500


class _Loaded(NamedTuple):
    """What was read for one auction. The caches may have had no room for it."""

    ads: dict[str, PackedAd | None]
    campaigns: dict[str, CampaignState | None]


class _Missing(NamedTuple):
    """The ids that must be loaded before an auction's ads can be judged."""

    ads: Sequence[str] = ()
    campaigns: Sequence[str] = ()


_NOTHING_LOADED = _Loaded({}, {})


class AdCache:
    """The ad table, with a row beside it for the state of each campaign that its ads point to.

    All placements, and all ads that a search can find, are always in memory.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, settings = worker, worker.settings
        self._currency, self._most_cells = settings.currency, settings.max_cells
        self.table = table = AdTable(Tokenizer(settings.language))
        pack = partial(pack_ad, tokenizer=table.tokenizer)
        self._versions = VersionCache(worker, "ad", pack, settings.cached_ads, table, is_searchable)
        placements: dict[str, PlacementContent | None] = {}
        self._placements = VersionCache(
            worker, "placement", read_placement, 0, placements, lambda _: True
        )
        self.lookups = Lookups(placements.get, worker.component(Secrets).hash_user)
        self._rates_of = worker.component(ClickRates).rates
        # The table's own list, which it replaces when it is compacted.
        self._campaign_ids: list[str] = []
        self._campaigns = campaign_rows([])
        self._preloaded = 0  # how many of those campaigns `_preload_campaigns` has loaded
        self._one_search_a_turn = asyncio.Lock()
        self._trackers = worker.component(CampaignTrackers)
        self._trackers.on_change(self._expire)
        worker.repeat(self._preload_campaigns, pause=_PRELOAD_SECONDS)

    async def read(self, body: bytes) -> AuctionRequest:
        """Reads a request. A placement that seems unknown may just have been made elsewhere."""
        read = partial(read_request, body, self._worker.settings, self.lookups)
        try:
            return await self._worker.by_size(len(body), read)
        except UnknownPlacementError:
            await self._placements.catch_up()
            return await self._worker.by_size(len(body), read)

    def find(self, request: AuctionRequest) -> EligibleAds | None:
        """Judges the ads and campaigns that a request names or finds. None means: call `load`."""
        if request.placement and not self._worker.is_ready:
            return None
        found = self._eligible_or_missing(request, _NOTHING_LOADED)
        return found if isinstance(found, EligibleAds) else None

    async def load(self, request: AuctionRequest) -> EligibleAds:
        """Like `find`, but asks the database for what the worker has not seen."""
        loaded, resets = _Loaded({}, {}), self._worker.resets
        while True:
            if request.placement:
                await self._worker.require_ready()
                async with self._one_search_a_turn:  # so that a batch holds up no other auction
                    await asyncio.sleep(0)
            if self._worker.resets != resets:  # and so what was read may be of a lost version
                raise UnavailableError("The database has just been replaced. Retry shortly.")
            if isinstance(found := self._eligible_or_missing(request, loaded), EligibleAds):
                return found
            ads, campaigns = found
            new = [name for name in ads if name not in self.table and name not in loaded.ads]
            loaded.ads.update(zip(new, await self._versions.load(new), strict=True))
            if any((ad := loaded.ads[n]) and ad.listing and n not in self.table for n in new):
                await self._versions.catch_up()  # its negatives count only once it is in the index
            states = await self._trackers.load(campaigns, clock.now())
            loaded.campaigns.update(zip(campaigns, states, strict=True))

    def _eligible_or_missing(
        self, request: AuctionRequest, loaded: _Loaded
    ) -> EligibleAds | _Missing:
        """Judges a request's ads from memory and `loaded`, or says what has to be read first."""
        table, now = self.table, clock.now()
        if (named := self._rows_of(request.candidates, loaded)) is None:
            return _Missing(ads=request.candidates)
        states = self._states(request.bid_campaigns, loaded, now) if request.campaign_bids else []
        if states is None:
            return _Missing(campaigns=request.bid_campaigns)
        if placement := request.placement:
            candidates = find_candidates(request, placement, named, table, self._rates_of, now)
        else:
            candidates = CandidateRows(table.columns, named, request.candidate_terms)
        self._follow_table()
        currency, of_bids = request.currency(self._currency), [state for state, _ in states]
        while True:
            found = find_eligible(
                request, candidates, self._campaigns, of_bids, currency, self._most_cells, now
            )
            if isinstance(found, EligibleAds):
                return drop_excluded_and_repeated(found, len(named), table) if placement else found
            ids = [self._campaign_ids[row] for row in found.rows]
            if (renewed := self._states(ids, loaded, now)) is None:
                return _Missing(campaigns=ids)
            self._campaigns[found.rows] = [campaign_row(*each) for each in renewed]

    def _rows_of(self, ids: Sequence[str], loaded: _Loaded) -> Array | None:
        row_of = self.table.row_of
        try:
            rows = itemgetter(*ids)(row_of) if len(ids) > 1 else [row_of[name] for name in ids]
        except KeyError:
            if not all(name in row_of or name in loaded.ads for name in ids):
                return None
            rows = [
                row_of[n] if n in row_of else self.table.temporary_row(loaded.ads[n]) for n in ids
            ]
        return integer_array(rows)

    def _states(
        self, ids: Sequence[str], loaded: _Loaded, now: int
    ) -> list[tuple[CampaignState | None, int]] | None:
        """Each campaign's state and how long it holds, or None if some are not in memory."""
        if (trackers := self._trackers.find(ids, now)) is not None:
            return [
                (t.state, max(t.valid_until, now + 1)) if t else (None, FOREVER) for t in trackers
            ]
        states: list[tuple[CampaignState | None, int]] = []
        for name in ids:
            if name in loaded.campaigns:
                states.append((loaded.campaigns[name], now + 1))
            elif len(ids) > 1 and (own := self._states([name], loaded, now)):
                states += own
            else:
                return None
        return states

    async def _preload_campaigns(self) -> None:
        """Loads the campaigns of new ads in the table, so that no search has to wait for them."""
        self._follow_table()
        room = self._worker.settings.cached_campaigns
        new, self._preloaded = self._campaign_ids[self._preloaded : room], len(self._campaign_ids)
        for ids in chunked(new, _PRELOADED_AT_ONCE):
            await self._trackers.load(ids, clock.now())

    def _follow_table(self) -> None:
        """Gives each of the table's campaigns a row. A new row is outdated until it is renewed."""
        ids = self.table.campaign_ids
        if ids is not self._campaign_ids:  # the table has renumbered them, so all start again
            self._campaign_ids, self._campaigns, self._preloaded = ids, campaign_rows([None]), 0
        if len(ids) > len(self._campaigns):
            self._campaigns = np.concatenate((self._campaigns, np.zeros(len(ids), CAMPAIGN_ROW)))

    def _expire(self, campaign: str) -> None:
        if row := self.table.campaign_row_of.get(campaign):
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
    candidates = CandidateRows(columns, np.arange(count), request.candidate_terms)
    found = find_eligible(request, candidates, states, campaigns[count:], currency, most_cells, 0)
    assert isinstance(found, EligibleAds)  # these campaign rows are valid for ever
    return found
