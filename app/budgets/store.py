"""What budgets read from the database and write to it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection

from app.budgets.balances import TOTAL, Balance, day_of
from app.budgets.status import Plan, Wins, budget_status
from app.budgets.tables import balances, plans
from app.campaigns.models import CampaignContent, read_campaign
from app.campaigns.tables import latest, versions
from app.core.clock import DAY
from app.storage import bulk, changes
from app.storage.changes import Mark

_decode_balances = msgspec.json.Decoder(list[tuple[str, str, int, str, str, int]]).decode
_decode_plans = msgspec.json.Decoder(list[tuple[str, str]]).decode
_decode_plan = msgspec.json.Decoder(Plan).decode


class BudgetUpdates(NamedTuple):
    balances: list[Balance]
    plans: dict[str, Plan]


class Marks(NamedTuple):
    balances: Mark
    plans: Mark


class Share(NamedTuple):
    campaign: CampaignContent
    wins: Wins
    now: int


def current_campaigns(connection: Connection, ids: Collection[str]) -> dict[str, CampaignContent]:
    """Those that can be read. As one value, with a line for each."""
    if not ids:
        return {}
    lines = (
        "CAST(group_concat(content, char(10)) AS BLOB)"
        if bulk.is_sqlite(connection)
        else "string_agg(content, chr(10)::bytea)"
    )
    found = connection.exec_driver_sql(
        f"SELECT {lines} FROM {latest.name} AS latest JOIN {versions.name} USING (revision)"
        f" WHERE latest.kind = 'campaign' AND {bulk.among(connection, 'latest.id')}",
        (bulk.listed(ids),),
    ).scalar()
    return {campaign.id: campaign for campaign in readable((found or b"").splitlines())}


def readable(contents: Iterable[bytes]) -> Iterator[CampaignContent]:
    """One damaged row must not stop the billing of every other campaign."""
    for content in contents:
        try:
            yield read_campaign(content)
        except (msgspec.DecodeError, UnicodeError):
            continue


def lock_balances(connection: Connection, ids: Iterable[str]) -> None:
    changes.lock(connection, balances, [(name, TOTAL, 0, "0", "0", 0) for name in set(ids)])


def read_balances(
    connection: Connection, ids: Collection[str], days: Collection[str] = ()
) -> list[Balance]:
    """Those that exist, in total and on these days."""
    wanted = f"{bulk.among(connection, 'campaign')} AND {bulk.among(connection, 'period')}"
    parameters = bulk.listed(list(ids)), bulk.listed([TOTAL, *days])
    columns = balances.columns.keys()[:-1]
    return _balances(bulk.read_json(connection, columns, f"balances WHERE {wanted}", *parameters))


def save_balances(connection: Connection, changed: Iterable[Balance]) -> None:
    rows = [(b.campaign, b.period, b.entries, str(b.spent), str(b.asked), b.delay) for b in changed]
    changes.save(connection, balances, rows)


def read_state(connection: Connection, ids: Collection[str], now: int) -> BudgetUpdates:
    """All that standings need at about this time, in any zone."""
    days = [day_of(now + shift, "UTC") for shift in (-DAY, 0, DAY)]
    source = f"{plans.name} WHERE {bulk.among(connection, 'campaign')}"
    found = bulk.read_json(connection, ("campaign", "plan"), source, bulk.listed(list(ids)))
    return BudgetUpdates(read_balances(connection, ids, days), _plans(found))


def by_campaign(found: Iterable[Balance]) -> dict[str, dict[str, Balance]]:
    result: dict[str, dict[str, Balance]] = {}
    for balance in found:
        result.setdefault(balance.campaign, {})[balance.period] = balance
    return result


def marks(connection: Connection) -> Marks:
    return Marks(changes.mark(connection, balances), changes.mark(connection, plans))


def news_since(connection: Connection, earlier: Marks) -> tuple[Marks, BudgetUpdates]:
    later = marks(connection)
    return later, BudgetUpdates(
        _balances(changes.between(connection, balances, earlier.balances, later.balances)),
        _plans(changes.between(connection, plans, earlier.plans, later.plans)),
    )


def share(connection: Connection, shares: Sequence[Share]) -> list[Plan]:
    """Put a worker's wins into their campaigns' plans. No charge waits for this."""
    ids = {campaign.id for campaign, _, _ in shares}
    changes.lock(connection, plans, [(name, "{}") for name in ids])
    found, current = read_state(connection, ids, shares[0].now)
    books = by_campaign(found)
    for campaign, wins, now in shares:
        earlier = current.get(campaign.id, Plan())
        current[campaign.id] = budget_status(
            campaign, books.get(campaign.id, {}), earlier, wins, now
        ).plan
    changes.save(connection, plans, [(name, bulk.listed(current[name])) for name in ids])
    return [current[campaign.id] for campaign, _, _ in shares]


def _balances(rows: str) -> list[Balance]:
    return [
        Balance(campaign, period, entries, int(spent), int(asked), delay)
        for campaign, period, entries, spent, asked, delay in _decode_balances(rows)
    ]


def _plans(rows: str) -> dict[str, Plan]:
    found = {}
    for campaign, plan in _decode_plans(rows):
        with suppress(msgspec.DecodeError):  # a damaged plan starts afresh
            found[campaign] = _decode_plan(plan)
    return found
