"""Reads and writes campaigns' balances and pacing plans."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection

from app.budgets.balances import TOTAL, Balance, day_of
from app.budgets.status import PacingPlan, UnsharedWins, budget_status
from app.budgets.tables import balances, plans
from app.campaigns.models import CampaignContent, read_campaign
from app.campaigns.tables import latest, versions
from app.core.clock import DAY
from app.storage import bulk, changes
from app.storage.changes import Mark

_decode_balances = msgspec.json.Decoder(list[tuple[str, str, int, str, str, int]]).decode
_decode_plans = msgspec.json.Decoder(list[tuple[str, str]]).decode
_decode_plan = msgspec.json.Decoder(PacingPlan).decode


class BudgetUpdates(NamedTuple):
    """Rows for workers' trackers to take in. The plans are by campaign."""

    balances: list[Balance]
    plans: dict[str, PacingPlan]


class UpdateCursor(NamedTuple):
    """How far a worker has followed the changes to each table."""

    balances: Mark
    plans: Mark


class WinsToShare(NamedTuple):
    """One campaign's unshared wins, as a worker had counted them at `now`."""

    campaign: CampaignContent
    wins: UnsharedWins
    now: int


def current_campaigns(connection: Connection, ids: Collection[str]) -> dict[str, CampaignContent]:
    """The latest version of each of these campaigns, by id. Damaged ones are left out."""
    if not ids:
        return {}
    source = f"{latest.name} JOIN {versions.name} USING (revision)"
    among = {latest.c.kind: ["campaign"], latest.c.id: ids}
    contents = bulk.select_lines(connection, versions.c.content, source, among)
    return {campaign.id: campaign for campaign in readable(contents)}


def readable(contents: Iterable[bytes]) -> Iterator[CampaignContent]:
    """Decode campaigns, skipping damaged ones so that they do not stop the others' billing."""
    for content in contents:
        try:
            yield read_campaign(content)
        except (msgspec.DecodeError, UnicodeError):
            continue


def lock_balances(connection: Connection, ids: Iterable[str]) -> None:
    """Make other charges to these campaigns wait until this transaction ends."""
    changes.lock(connection, balances, [(name, TOTAL, 0, "0", "0", 0) for name in set(ids)])


def read_balances(
    connection: Connection, ids: Collection[str], days: Collection[str] = ()
) -> list[Balance]:
    """The campaigns' balances in total and on these days. A period with no entry has none."""
    among = {balances.c.campaign: ids, balances.c.period: [TOTAL, *days]}
    return _balances(bulk.select_json(connection, list(balances.columns)[:-1], among))


def save_balances(connection: Connection, changed: Iterable[Balance]) -> None:
    rows = [(b.campaign, b.period, b.entries, str(b.spent), str(b.gross), b.delay) for b in changed]
    changes.save(connection, balances, rows)


def read_state(connection: Connection, ids: Collection[str], now: int) -> BudgetUpdates:
    """The campaigns' plans, and their balances in total and for today in any time zone."""
    days = [day_of(now + shift, "UTC") for shift in (-DAY, 0, DAY)]
    found = bulk.select_json(connection, (plans.c.campaign, plans.c.plan), {plans.c.campaign: ids})
    return BudgetUpdates(read_balances(connection, ids, days), _plans(found))


def read_cursor(connection: Connection) -> UpdateCursor:
    return UpdateCursor(changes.mark(connection, balances), changes.mark(connection, plans))


def updates_since(
    connection: Connection, earlier: UpdateCursor
) -> tuple[UpdateCursor, BudgetUpdates]:
    """The balances and plans that changed after a cursor, and the cursor to ask with next."""
    later = read_cursor(connection)
    return later, BudgetUpdates(
        _balances(changes.between(connection, balances, earlier.balances, later.balances)),
        _plans(changes.between(connection, plans, earlier.plans, later.plans)),
    )


def share_wins(connection: Connection, shares: Sequence[WinsToShare]) -> list[PacingPlan]:
    """Add a worker's wins to their campaigns' plans, and return those. It locks no balance."""
    ids = {campaign.id for campaign, _, _ in shares}
    changes.lock(connection, plans, [(name, "{}") for name in ids])
    found, current = read_state(connection, ids, shares[0].now)
    by_period: dict[str, dict[str, Balance]] = {name: {} for name in ids}
    for balance in found:
        by_period[balance.campaign][balance.period] = balance
    for campaign, wins, now in shares:
        earlier = current.get(campaign.id, PacingPlan())
        current[campaign.id] = budget_status(
            campaign, by_period[campaign.id], earlier, wins, now
        ).plan
    changes.save(
        connection, plans, [(name, msgspec.json.encode(current[name]).decode()) for name in ids]
    )
    return [current[campaign.id] for campaign, _, _ in shares]


def _balances(rows: str | bytes) -> list[Balance]:
    return [
        Balance(campaign, period, entries, int(spent), int(gross), delay)
        for campaign, period, entries, spent, gross, delay in _decode_balances(rows)
    ]


def _plans(rows: str | bytes) -> dict[str, PacingPlan]:
    found = {}
    for campaign, plan in _decode_plans(rows):
        with suppress(msgspec.DecodeError):  # a damaged plan starts afresh
            found[campaign] = _decode_plan(plan)
    return found
