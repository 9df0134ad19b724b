"""How often a worker looks for what other workers did, and how long its wins are pending."""

import asyncio
from contextlib import closing
from unittest.mock import patch

from app.budgets.cache import CampaignTrackers
from app.core import clock
from app.core.clock import MINUTE
from app.core.settings import Settings
from app.web.worker import Worker
from harness.in_process import opened
from tests.support.budgets import campaign, nanos, open_books


def test_a_worker_looks_for_news_several_times_a_second(sqlite):
    """The manual promises that a charge holds on every worker within a second."""

    async def pauses(database):
        with (
            closing(Worker(Settings(database_url=sqlite), database)) as worker,
            patch.object(worker, "repeat") as repeat,
        ):
            worker.component(CampaignTrackers)
        return [call.kwargs["pause"] for call in repeat.call_args_list]

    with opened(sqlite) as database:
        assert max(asyncio.run(pauses(database))) <= 0.25


def test_the_operator_sets_how_long_a_win_is_pending(sqlite):
    async def exclusions(books):
        acme, now = books.save(campaign(total=1)), clock.now()
        settings = Settings(database_url=sqlite, pending_minutes=60)
        with closing(Worker(settings, books.database)) as worker:
            trackers = worker.component(CampaignTrackers)
            await trackers.load([acme.id], now)
            trackers.count_wins([(acme.id, nanos(1), 0.5)], now)
            later = (now + minutes * MINUTE for minutes in (59, 61))
            return [trackers.find([acme.id], at)[0].state.exclusion for at in later]

    with open_books(sqlite) as books:
        assert asyncio.run(exclusions(books)) == ["out_of_budget", None]


def test_a_worker_counts_the_wins_of_a_campaign_with_no_budget(sqlite):
    async def exclusion(books):
        acme, now = books.save(campaign()), clock.now()
        with closing(Worker(Settings(database_url=sqlite), books.database)) as worker:
            trackers = worker.component(CampaignTrackers)
            await trackers.load([acme.id], now)
            trackers.count_wins([(acme.id, nanos(1), 0.5)], now)
            (tracker,) = trackers.find([acme.id], now)
            tracker.update_campaign(books.change(acme, total=1))
            return tracker.refresh(now).exclusion

    with open_books(sqlite) as books:
        assert asyncio.run(exclusion(books)) == "out_of_budget"
