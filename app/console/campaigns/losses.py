"""How some ads fared in the latest auctions in which they were candidates. It tells no price."""

from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from app.auctions.ad_table import CachedAd
from app.auctions.clearing import within_work_limit
from app.auctions.participants import intact_participants
from app.auctions.record import Record
from app.core.clock import Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.explain.routes import replay_executor
from app.forecasts.sampling import ForecastLimit, Search
from app.storage.database import Database
from app.web.worker import Worker
from engine.ads import Explainer

_MOST_AUCTIONS = 100
_MOST_STEPS = 50_000_000  # of the solver, so that large auctions do not make the page slow


class Outcome(NamedTuple):
    name: str  # a bid's outcome, or a reason to be left out
    times: int
    latest: str  # an auction's id


class Results(NamedTuple):
    by_ad: dict[str, list[Outcome]]  # the commonest first
    counted: int
    unread: int
    searched: int


async def recent_results(worker: Worker, ads: Collection[str]) -> Results:
    if not ads:
        return Results({}, 0, 0, 0)
    return await worker.component(replay_executor).run(partial(_results, worker.database, ads))


def _results(database: Database, ads: Collection[str]) -> Results:
    search, counted, unread, steps = Search(database, ads, Period()), 0, 0, 0
    auctions: dict[str, dict[str, list[str]]] = {ad: defaultdict(list) for ad in ads}
    for record in search:
        try:
            outcomes = _outcomes(record, search.allowance)
        except (DamagedRecordError, WorkLimitError):
            unread += 1
        else:
            counted += 1
            for ad in outcomes.keys() & auctions.keys():
                auctions[ad][outcomes[ad]].append(record.id)
        steps += search.allowance.used_by_auction
        if counted + unread == _MOST_AUCTIONS or steps > _MOST_STEPS:
            break
    by_ad = {ad: _tally(by_outcome) for ad, by_outcome in auctions.items()}
    return Results(by_ad, counted, unread, search.searched)


def _outcomes(record: Record, allowance: ForecastLimit) -> dict[str, str]:
    """By the id of each candidate."""
    participants = intact_participants(record)
    clearing = allowance.solve(participants, record.seed, screened=False)
    with within_work_limit():
        outcomes = Explainer(clearing, allowance.budget).outcomes()
    excluded = participants.excluded or {}
    return {ad: reason for reason, names in excluded.items() for ad in names} | {
        source.ad: outcome
        for source, outcome in zip(map(participants.source, clearing.rows), outcomes, strict=True)
        if isinstance(source, CachedAd)
    }


def _tally(by_outcome: dict[str, list[str]]) -> list[Outcome]:
    outcomes = (Outcome(name, len(ids), ids[0]) for name, ids in by_outcome.items())
    return sorted(outcomes, key=lambda outcome: -outcome.times)
