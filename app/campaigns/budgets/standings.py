"""How campaigns stand, kept in each worker so that an auction needs no query."""

import asyncio
import threading
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from weakref import WeakValueDictionary

from app.campaigns.budgets import queries
from app.campaigns.budgets.queries import Marks, News, Share
from app.campaigns.budgets.tab import Standing, Tab
from app.campaigns.contents import Version, read_campaign
from app.campaigns.shelf import Shelf
from app.core import clock
from app.web.worker import Worker

__all__ = ["Standing", "Standings"]

_FOLLOW_SECONDS = 0.2
_SHARE_SECONDS = 0.1
_SHARED_AT_ONCE = 200  # campaigns in one commit, which auctions may be waiting behind


class Standings:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        # The shelf keeps tabs alive, and so bounds them. A tab outlives its campaign's versions.
        self._tabs: WeakValueDictionary[str, Tab] = WeakValueDictionary()
        self._shelf = Shelf(worker, "campaign", self._tab_for, worker.settings.cached_campaigns)
        self._unshared: dict[str, Tab] = {}
        self._changing = threading.Lock()  # large auctions ask from other threads
        self._marks: Marks | None = None
        self._marking = asyncio.Lock()
        self._lane = worker.new_lane("standings", threads=2, capacity=worker.settings.max_in_flight)
        worker.repeat(self._follow, pause=_FOLLOW_SECONDS)
        worker.repeat(self._share, pause=_SHARE_SECONDS)

    def find(self, ids: Iterable[str], now: int) -> list[Standing | None] | None:
        """A standing for each id, with None for an unknown one. Or None, if `load` is needed."""
        tabs = self._shelf.find(ids)
        try:
            return None if tabs is None else self._standings(tabs, now)
        except _NotLoadedError:
            return None

    async def load(self, ids: Sequence[str], now: int) -> list[Standing | None]:
        """Like `find`, but asks the database for what it lacks."""
        tabs = await self._shelf.load(ids)
        if new := {tab.campaign.id: tab for tab in tabs if tab and not tab.loaded}:
            async with self._marking:  # before the read, so that no change falls between the two
                self._marks = self._marks or await self._worker.read(queries.marks, self._lane)
            query = partial(queries.read_state, ids=new, now=now)
            self.see(await self._worker.read(query, self._lane))
            for tab in new.values():
                tab.loaded = True
        return self._standings(tabs, now)

    def count_wins(self, wins: Iterable[tuple[str, int]], now: int) -> None:
        """Take note of newly stored wins, each a campaign and its expected cost in nanos."""
        unshared = self._unshared
        with self._changing:
            for name, nanos in wins:
                tab = unshared.get(name) or self._tabs.get(name)
                if tab and nanos and tab.has_budget:
                    tab.count_win(nanos, now)
                    unshared[name] = tab

    def see(self, news: News) -> None:
        with self._changing:
            for balance in news.balances:
                if tab := self._tabs.get(balance.campaign):
                    tab.see_balance(balance)
            for name, plan in news.plans.items():
                if tab := self._tabs.get(name):
                    tab.see_plan(plan)

    def _standings(self, tabs: list[Tab | None], now: int) -> list[Standing | None]:
        return [
            None if tab is None else tab.standing if now < tab.until else self._stand(tab, now)
            for tab in tabs
        ]

    def _stand(self, tab: Tab, now: int) -> Standing:
        if not tab.loaded:
            raise _NotLoadedError
        with self._changing:
            return tab.stand(now)

    def _tab_for(self, version: Version) -> Tab:
        campaign = read_campaign(version.content)
        with self._changing:
            tab = self._tabs.setdefault(campaign.id, Tab(campaign))
            tab.see_campaign(campaign)
        return tab

    async def _follow(self) -> None:
        if self._marks:
            query = partial(queries.news_since, earlier=self._marks)
            self._marks, news = await self._worker.read(query, self._lane)
            self.see(news)

    async def _share(self) -> None:
        started = clock.now()
        due = iter([tab for tab in self._unshared.values() if tab.should_share(started)])
        while tabs := list(islice(due, _SHARED_AT_ONCE)):
            now = clock.now()
            shares = [Share(tab.campaign, tab.wins, now) for tab in tabs]
            plans = await self._worker.writer.write(queries.share, shares)
            with self._changing:
                for tab, share, plan in zip(tabs, shares, plans, strict=True):
                    tab.shared(share.wins, plan, now)
                    if not tab.wins.nanos:
                        del self._unshared[tab.campaign.id]


class _NotLoadedError(Exception):
    pass
