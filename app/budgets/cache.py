"""How campaigns stand, kept in each worker so that an auction needs no query."""

import asyncio
import threading
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from weakref import WeakValueDictionary

from app.budgets import store
from app.budgets.store import BudgetUpdates, UpdateCursor, WinsToShare
from app.budgets.tracker import CampaignState, CampaignTracker
from app.campaigns.cache import VersionCache
from app.campaigns.models import Version, read_campaign
from app.core import clock
from app.web.worker import Worker

__all__ = ["CampaignState", "CampaignTrackers"]

_FOLLOW_SECONDS = 0.2
_SHARE_SECONDS = 0.1
_SHARED_AT_ONCE = 200  # campaigns in one commit, which auctions may be waiting behind


class CampaignTrackers:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        # The shelf keeps tabs alive, and so bounds them. A tab outlives its campaign's versions.
        self._trackers: WeakValueDictionary[str, CampaignTracker] = WeakValueDictionary()
        self._shelf = VersionCache(
            worker, "campaign", self._tab_for, worker.settings.cached_campaigns
        )
        self._unshared: dict[str, CampaignTracker] = {}
        self._changing = threading.Lock()  # large auctions ask from other threads
        self._marks: UpdateCursor | None = None
        self._marking = asyncio.Lock()
        self._executor = worker.new_executor(
            "standings", threads=2, capacity=worker.settings.max_in_flight
        )
        worker.repeat(self._follow, pause=_FOLLOW_SECONDS)
        worker.repeat(self._share, pause=_SHARE_SECONDS)

    def find(self, ids: Iterable[str], now: int) -> list[CampaignState | None] | None:
        """A standing for each id, with None for an unknown one. Or None, if `load` is needed."""
        trackers = self._shelf.find(ids)
        try:
            return None if trackers is None else self._standings(trackers, now)
        except _NotLoadedError:
            return None

    async def load(self, ids: Sequence[str], now: int) -> list[CampaignState | None]:
        """Like `find`, but asks the database for what it lacks."""
        trackers = await self._shelf.load(ids)
        if new := {
            tracker.campaign.id: tracker for tracker in trackers if tracker and not tracker.loaded
        }:
            async with self._marking:  # before the read, so that no change falls between the two
                self._marks = self._marks or await self._worker.read(
                    store.read_cursor, self._executor
                )
            query = partial(store.read_state, ids=new, now=now)
            self.see(await self._worker.read(query, self._executor))
            for tracker in new.values():
                tracker.loaded = True
        return self._standings(trackers, now)

    def count_wins(self, wins: Iterable[tuple[str, int, float]], now: int) -> None:
        """Count newly stored wins: each a campaign, a price in nanos and its chance of a charge."""
        unshared = self._unshared
        with self._changing:
            for name, price, chance in wins:
                tracker = unshared.get(name) or self._trackers.get(name)
                if tracker and price and chance and tracker.has_budget:
                    tracker.count_win(price, chance, now)
                    unshared[name] = tracker

    def see(self, news: BudgetUpdates) -> None:
        with self._changing:
            for balance in news.balances:
                if tracker := self._trackers.get(balance.campaign):
                    tracker.update_balance(balance)
            for name, plan in news.plans.items():
                if tracker := self._trackers.get(name):
                    tracker.update_plan(plan)

    def _standings(
        self, trackers: list[CampaignTracker | None], now: int
    ) -> list[CampaignState | None]:
        return [
            None
            if tracker is None
            else tracker.state
            if now < tracker.valid_until
            else self._stand(tracker, now)
            for tracker in trackers
        ]

    def _stand(self, tracker: CampaignTracker, now: int) -> CampaignState:
        if not tracker.loaded:
            raise _NotLoadedError
        with self._changing:
            return tracker.refresh(now)

    def _tab_for(self, version: Version) -> CampaignTracker:
        campaign = read_campaign(version.content)
        with self._changing:
            tracker = self._trackers.setdefault(campaign.id, CampaignTracker(campaign))
            tracker.update_campaign(campaign)
        return tracker

    async def _follow(self) -> None:
        if self._marks:
            query = partial(store.updates_since, earlier=self._marks)
            self._marks, news = await self._worker.read(query, self._executor)
            self.see(news)

    async def _share(self) -> None:
        started = clock.now()
        due = iter(
            [tracker for tracker in self._unshared.values() if tracker.should_share(started)]
        )
        while trackers := list(islice(due, _SHARED_AT_ONCE)):
            now = clock.now()
            shares = [WinsToShare(tracker.campaign, tracker.wins, now) for tracker in trackers]
            plans = await self._worker.writer.write(store.share_wins, shares)
            with self._changing:
                for tracker, share, plan in zip(trackers, shares, plans, strict=True):
                    tracker.mark_shared(share.wins, plan, now)
                    if not tracker.wins.nanos:
                        del self._unshared[tracker.campaign.id]


class _NotLoadedError(Exception):
    pass
