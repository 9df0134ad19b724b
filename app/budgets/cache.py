"""Keeps a worker's campaign trackers up to date, so that an auction needs no query for budgets.

Workers share wins and paces through the database, so a restart keeps the pace. A campaign that wins
nothing causes no writes. One with no budget causes one a minute from each worker, since its pending
wins would count against a budget set later. So a worker that stops forgets up to five seconds of
pending wins, or a minute of them for a campaign with no budget. No charge depends on them.
"""

import asyncio
from collections import UserDict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from weakref import WeakValueDictionary

from more_itertools import chunked

from app.budgets import store
from app.budgets.store import BudgetUpdates, UpdateCursor, WinsToShare
from app.budgets.tracker import CampaignState, CampaignTracker
from app.campaigns.cache import VersionCache
from app.campaigns.models import read_campaign
from app.core import clock
from app.web.worker import Worker

_POLL_SECONDS = 0.2
_SHARE_SECONDS = 0.1
_SHARED_AT_ONCE = 200  # campaigns in one commit, which auctions may be waiting behind


class CampaignTrackers:
    """A worker's trackers. It polls for other workers' charges and wins, and shares its own wins.

    Only the event loop may call it.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._trackers = _TrackersById()
        self._versions = VersionCache(
            worker,
            "campaign",
            lambda content: CampaignTracker(read_campaign(content), worker.settings.pending_time),
            worker.settings.cached_campaigns,
            self._trackers,
        )
        self._unshared: dict[str, CampaignTracker] = {}
        self._cursor: UpdateCursor | None = None
        self._starting = asyncio.Lock()
        self._executor = worker.new_executor(
            "budgets", threads=2, capacity=worker.settings.max_in_flight
        )
        worker.on_reset(self._forget)
        worker.repeat(self._poll, pause=_POLL_SECONDS)
        worker.repeat(self._share_wins, pause=_SHARE_SECONDS)

    def on_change(self, listener: Callable[[str], None]) -> None:
        """Has `listener` told of each campaign whose state stops holding before its time."""
        self._trackers.changed = listener

    def find(self, ids: Iterable[str], now: int) -> list[CampaignTracker | None] | None:
        """A tracker with a fresh state for each id, and None for an unknown one.

        Returns None if `load` is needed.
        """
        trackers = self._versions.find(ids)
        if trackers is None or not all(tracker.loaded for tracker in trackers if tracker):
            return None
        _refresh(trackers, now)
        return trackers

    async def load(self, ids: Sequence[str], now: int) -> list[CampaignState | None]:
        """The state for each id, from the database if need be. None stands for an unknown one."""
        trackers = [new and self._trackers.shared(new) for new in await self._versions.load(ids)]
        resets = self._worker.resets
        if unread := {t.campaign.id: t for t in trackers if t and not t.loaded}:
            await self._start_following()  # first, so that no change falls between the two
            query = partial(store.read_state, ids=unread, now=now)
            found = await self._worker.read(query, self._executor)
            if self._worker.resets != resets:
                return await self.load(ids, now)
            self.update(found)
            for tracker in unread.values():
                tracker.loaded = True
        _refresh(trackers, now)
        return [tracker.state if tracker else None for tracker in trackers]

    def count_wins(self, wins: Iterable[tuple[str, int, float]], now: int) -> None:
        """Counts new wins: each a campaign, a price in nanos and its chance of a charge."""
        unshared = self._unshared
        for name, price, chance in wins:
            tracker = unshared.get(name) or self._trackers.in_use.get(name)
            if tracker and price and chance:
                tracker.count_win(price, chance, now)
                unshared[name] = tracker
                if not tracker.valid_until:
                    self._trackers.changed(name)

    def update(self, updates: BudgetUpdates) -> None:
        """Takes in balances and plans that were read from the database, or committed to it."""
        for balance in updates.balances:
            if tracker := self._trackers.in_use.get(balance.campaign):
                tracker.update_balance(balance)
                self._trackers.changed(balance.campaign)
        for name, plan in updates.plans.items():
            if tracker := self._trackers.in_use.get(name):
                tracker.update_plan(plan)
                if not tracker.valid_until:
                    self._trackers.changed(name)

    def _forget(self) -> None:
        """Drops every tracker, since each would ignore a version or a balance that is lower."""
        self._trackers.in_use.clear()
        self._unshared.clear()
        self._cursor = None

    async def _start_following(self) -> None:
        async with self._starting:
            while self._cursor is None:
                resets = self._worker.resets
                cursor = await self._worker.read(store.read_cursor, self._executor)
                if self._worker.resets == resets:
                    self._cursor = cursor

    async def _poll(self) -> None:
        if earlier := self._cursor:
            query = partial(store.updates_since, earlier=earlier)
            later, updates = await self._worker.read(query, self._executor)
            if self._cursor is earlier:  # or there was a reset
                self._cursor = later
                self.update(updates)

    async def _share_wins(self) -> None:
        started, resets = clock.now(), self._worker.resets
        due = [tracker for tracker in self._unshared.values() if tracker.should_share(started)]
        for trackers in chunked(due, _SHARED_AT_ONCE):
            now = clock.now()
            shares = [WinsToShare(tracker.campaign, tracker.wins, now) for tracker in trackers]
            plans = await self._worker.writer.write(store.share_wins, shares)
            if self._worker.resets != resets:
                return
            for tracker, share, plan in zip(trackers, shares, plans, strict=True):
                tracker.mark_shared(share.wins, plan, now)
                self._trackers.changed(tracker.campaign.id)
                if not tracker.wins.nanos:
                    del self._unshared[tracker.campaign.id]


class _TrackersById(UserDict[str, CampaignTracker | None]):
    """What the version cache holds. A campaign keeps one tracker through all of its versions."""

    def __init__(self) -> None:
        super().__init__()
        self.changed: Callable[[str], None] = lambda campaign: None
        # Also those that have left the cache, while an auction or an unshared win still has them.
        self.in_use: WeakValueDictionary[str, CampaignTracker] = WeakValueDictionary()

    def shared(self, new: CampaignTracker) -> CampaignTracker:
        """The campaign's one tracker, brought up to the version that `new` has."""
        tracker = self.in_use.setdefault(new.campaign.id, new)
        if tracker is not new:
            tracker.update_campaign(new.campaign)
            self.changed(new.campaign.id)
        return tracker

    def __setitem__(self, name: str, new: CampaignTracker | None) -> None:
        self.data[name] = new and self.shared(new)
        self.changed(name)

    def __delitem__(self, name: str) -> None:
        del self.data[name]
        self.changed(name)


def _refresh(trackers: Iterable[CampaignTracker | None], now: int) -> None:
    for tracker in trackers:
        if tracker and now >= tracker.valid_until:
            tracker.refresh(now)
