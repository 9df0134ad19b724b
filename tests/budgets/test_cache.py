"""How often a worker looks for what other workers did."""

import asyncio
from contextlib import closing
from unittest.mock import patch

from app.budgets.cache import CampaignTrackers
from app.core.settings import Settings
from app.web.worker import Worker
from harness.in_process import opened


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
