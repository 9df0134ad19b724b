"""What pages show of campaigns and ads: tables, history, today's spend and recent results."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime
from functools import partial
from itertools import accumulate
from typing import Annotated, Literal, NamedTuple

from fastapi import Depends
from sqlalchemy import BigInteger, Connection, literal, literal_column, select

from app.auctions.ad_table import CachedAd
from app.auctions.clearing import within_work_limit
from app.auctions.participants import intact_participants
from app.auctions.record import Record
from app.billing.entries import amount_limbs, join_limbs
from app.billing.tables import ledger
from app.budgets.balances import TOTAL, Balance, day_of, day_period
from app.budgets.progress import with_progress
from app.budgets.store import current_campaigns, read_balances
from app.campaigns import store
from app.campaigns.models import AdContent, CampaignContent, Kind, Version, read_ad
from app.campaigns.routes import read_filter
from app.campaigns.store import Filter
from app.console.campaigns.editing import differences, form_values, label_of
from app.console.charts import Marker, Plot, Point, Series, plot
from app.console.figures import ledger_rows
from app.console.periods import PagePeriod
from app.console.tables import COLUMNS, FigureTable, TableOptions, containing, with_idle
from app.core import clock
from app.core.clock import HOUR, SECOND, Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.core.money import NANOS, from_nanos
from app.explain.routes import replay_executor
from app.forecasts.sampling import ForecastLimit, RecentAuctions
from app.storage.database import Database
from app.web.worker import Worker
from clearslot.wire.campaigns import CampaignProgress
from engine.ads import Explainer

_VERSIONS_PER_PAGE = 10

_STEPS_PER_DAY = 288
_MAX_ENTRIES = 50_000  # keeps the page quick. Earlier ones are drawn as one straight line.

_MAX_AUCTIONS = 100
_MAX_SOLVER_STEPS = 50_000_000  # so that large auctions do not make the page slow


async def _filter(
    advertiser: str = "", campaign: str = "", status: Literal["", "active", "paused"] = ""
) -> Filter:
    """Read the search form, which sends its empty inputs too."""
    return await read_filter(advertiser, campaign.strip(), status or None)


Filters = Annotated[Filter, Depends(_filter)]


def stored_table(
    connection: Connection,
    groups: Sequence[str],
    period: PagePeriod | None,
    filters: Filter,
    options: TableOptions,
    find: str = "",
) -> FigureTable:
    """Tabulate the campaigns, or the ads, whose ids contain `find`. `groups` starts with which.

    With no `period` the table has no figures, for a key that may not read reports.
    """
    kind: Kind = "ad" if groups[0] == "ad" else "campaign"
    stored = [
        (each.id, *(getattr(each, name) for name in groups[1:]))
        for each in store.names(connection, kind, filters)
    ]
    only = {"advertiser": filters.advertiser, "campaign": filters.campaign}
    rows = with_idle(ledger_rows(connection, period, groups, **only) if period else [], stored)
    if filters.status:  # the ledger knows no status, and has inline bids too
        matching = set(stored)
        rows = [row for row in rows if row.names in matching]
    found = containing(find, rows)
    return FigureTable(groups, found, options, COLUMNS if period else ())


def progress_by_id(connection: Connection, ids: Collection[str]) -> dict[str, CampaignProgress]:
    versions = list(store.current(connection, "campaign", ids).values())
    return {campaign.id: campaign for campaign in with_progress(connection, versions)}


def ads_by_id(connection: Connection, ids: Collection[str]) -> dict[str, tuple[AdContent, str]]:
    """Fetch ads, each with its campaign's currency."""
    ads = [read_ad(version.content) for version in store.current(connection, "ad", ids).values()]
    campaigns = current_campaigns(connection, {ad.campaign for ad in ads})
    return {ad.id: (ad, campaigns[ad.campaign].currency) for ad in ads if ad.campaign in campaigns}


class VersionChanges(NamedTuple):
    version: Version
    changes: dict[str, tuple[str, str]]  # by label: before and after


class History(NamedTuple):
    version_changes: list[VersionChanges]
    next_cursor: str | None


def history_of(connection: Connection, kind: Kind, name: str, cursor: str | None) -> History:
    page = store.history(connection, kind, name, _VERSIONS_PER_PAGE, cursor)
    return History(version_changes(connection, kind, page.versions), page.next_cursor)


def version_changes(
    connection: Connection, kind: Kind, versions: Sequence[Version]
) -> list[VersionChanges]:
    """Compare each version with the one before it."""
    earlier = store.exact(connection, kind, [(v.id, v.version - 1) for v in versions])

    def changes(version: Version) -> VersionChanges:
        before = earlier.get((version.id, version.version - 1))
        values = form_values(version)
        changed = differences(form_values(before) if before else {}, values)
        return VersionChanges(
            version, {label_of(kind, name, values): pair for name, pair in changed.items()}
        )

    return list(map(changes, versions))


class DayChart(NamedTuple):
    day: str
    chart: Plot
    spent: str
    even: float | None  # what even spending would have reached by now
    is_whole: bool  # False if the earliest charges are drawn as one line


def day_chart(connection: Connection, campaign: CampaignContent, now: int) -> DayChart:
    """Plot a campaign's spend today against the even line that would just use its budget."""
    day = day_of(now, campaign.time_zone)
    found = {balance.period: balance for balance in read_balances(connection, [campaign.id], [day])}
    today, total = (found.get(period, Balance(campaign.id, period)) for period in (day, TOTAL))
    whole_day = day_period(day, campaign.time_zone)
    hours = Period(
        max(whole_day.start, campaign.starts_at or 0),
        min(whole_day.end, campaign.ends_at or whole_day.end),
    )
    runs_today = hours.start < hours.end
    hours = hours if runs_today else whole_day
    elapsed = min(max((now - hours.start) / (hours.end - hours.start), 0), 1)

    steps = _spend_by_step(connection, today, total, hours)
    lines = [Series(_running_total(steps, today.spent, elapsed), "Spent", style="c0 heavy")]
    target = _daily_target(campaign, hours, total.spent - today.spent) if runs_today else None
    if target is not None:
        lines.append(Series([(0, 0), (1, target)], "Even line", style="c9 d1"))
    titles = f"Time in {campaign.time_zone}", campaign.currency
    markers = [Marker(elapsed, "Now", strong=False)] if 0 < elapsed < 1 else []
    chart = plot(lines, titles, markers, x_labels=_clock_times(hours, campaign.time_zone))
    even = None if target is None else target * elapsed
    return DayChart(day, chart, from_nanos(today.spent), even, today.entries <= _MAX_ENTRIES)


def _daily_target(campaign: CampaignContent, hours: Period, spent_before: int) -> float | None:
    """Return the daily budget or, if less, today's share of what is left of the total budget."""
    targets: list[float] = [] if campaign.daily_nanos is None else [campaign.daily_nanos]
    if campaign.total_nanos is not None and campaign.ends_at is not None:
        share = (hours.end - hours.start) / (campaign.ends_at - hours.start)
        targets.append(share * max(campaign.total_nanos - spent_before, 0))
    return min(targets) / NANOS if targets else None


def _spend_by_step(
    connection: Connection, today: Balance, total: Balance, hours: Period
) -> Counter[int]:
    """Sum today's charges for each step of the day, by their auctions' times as budgets do."""
    latest = (
        select(ledger.c.auction_created_at, ledger.c.amount_nanos)
        .where(ledger.c.campaign == today.campaign, ledger.c.budget_day == today.period)
        .where(ledger.c.sequence <= total.entries)
        .order_by(ledger.c.sequence.desc())
        .limit(min(today.entries, _MAX_ENTRIES))
        .subquery()
    )
    start, length = (
        literal(number, BigInteger, literal_execute=True)
        for number in (hours.start, hours.end - hours.start)
    )
    step = (
        (latest.c.auction_created_at - start)
        * literal_column(str(_STEPS_PER_DAY), BigInteger)
        // length
    ).label("n")
    steps = Counter[int]()
    query = select(step, *amount_limbs(latest.c.amount_nanos)).group_by("n")
    for number, *limbs in connection.execute(query):
        steps[min(max(int(number), 0), _STEPS_PER_DAY - 1)] += join_limbs(limbs)
    return steps


def _running_total(steps: Counter[int], spent: int, elapsed: float) -> list[Point]:
    numbers = range(min(steps, default=0), max(steps, default=-1) + 1)
    totals = accumulate((steps[n] for n in numbers), initial=spent - steps.total())
    points = [
        (min(n / _STEPS_PER_DAY, elapsed), t / NANOS) for n, t in enumerate(totals, numbers.start)
    ]
    return [(0, 0), *points, (elapsed, spent / NANOS)]


def _clock_times(hours: Period, zone: str) -> list[str]:
    length = hours.end - hours.start
    moments = ((hours.start + length * n // 4) // SECOND for n in range(5))
    pattern = "%H:%M" if length > HOUR // 4 else "%M:%S"
    return [datetime.fromtimestamp(at, clock.time_zone(zone)).strftime(pattern) for at in moments]


class OutcomeCount(NamedTuple):
    name: str  # a bid's outcome, or a reason to be left out
    times: int
    latest: str  # an auction's id


class RecentResults(NamedTuple):
    by_ad: dict[str, list[OutcomeCount]]  # the commonest first
    counted: int
    unread: int
    searched: int


async def recent_results(worker: Worker, ads: Collection[str]) -> RecentResults:
    """Count how the ads fared in the latest auctions that they entered. No price is revealed."""
    if not ads:
        return RecentResults({}, 0, 0, 0)
    return await worker.component(replay_executor).run(
        partial(_replay_recent, worker.database, ads)
    )


def _replay_recent(database: Database, ads: Collection[str]) -> RecentResults:
    search, counted, unread, steps = RecentAuctions(database, ads, Period()), 0, 0, 0
    auctions: dict[str, dict[str, list[str]]] = {ad: defaultdict(list) for ad in ads}
    for record in search:
        try:
            outcomes = _outcomes(record, search.limit)
        except (DamagedRecordError, WorkLimitError):
            unread += 1
        else:
            counted += 1
            for ad in outcomes.keys() & auctions.keys():
                auctions[ad][outcomes[ad]].append(record.id)
        steps += search.limit.used_by_auction
        if counted + unread == _MAX_AUCTIONS or steps > _MAX_SOLVER_STEPS:
            break
    by_ad = {ad: _tally(by_outcome) for ad, by_outcome in auctions.items()}
    return RecentResults(by_ad, counted, unread, search.searched)


def _outcomes(record: Record, limit: ForecastLimit) -> dict[str, str]:
    """Solve an auction again, and map each candidate's id to its outcome or its exclusion."""
    participants = intact_participants(record)
    clearing = limit.solve(participants, record.seed, screened=False)
    with within_work_limit():
        outcomes = Explainer(clearing, limit.for_auction).outcomes()
    excluded = participants.excluded or {}
    return {ad: reason for reason, names in excluded.items() for ad in names} | {
        source.ad: outcome
        for source, outcome in zip(map(participants.source, clearing.rows), outcomes, strict=True)
        if isinstance(source, CachedAd)
    }


def _tally(by_outcome: dict[str, list[str]]) -> list[OutcomeCount]:
    outcomes = (OutcomeCount(name, len(ids), ids[0]) for name, ids in by_outcome.items())
    return sorted(outcomes, key=lambda outcome: -outcome.times)
