"""Checks what only a whole database shows, such as the tables that are derived from sealed rows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from msgspec import Struct, structs
from sqlalchemy import (
    ColumnElement,
    Connection,
    Text,
    and_,
    case,
    cast,
    exists,
    func,
    or_,
    select,
    tuple_,
)

from app.audit.models import TOTAL, CampaignBalance, CampaignBalances, Finding
from app.billing.entries import amount_limbs, join_limbs
from app.billing.tables import Entry, ledger
from app.budgets.tables import balances
from app.campaigns.tables import latest, versions
from app.core import clock
from app.core.clock import Period
from app.reports.recount import find_discrepancies
from app.sealed_log.leaves import LedgerKey
from app.storage.connections import streamed
from app.storage.tables import within


class _LedgerSums(Struct):
    """What a row of `balances` ought to hold, by its columns' names."""

    entries: int = 0
    spent_nanos: int = 0
    asked_nanos: int = 0


class OpeningBalances:
    """Works out the balances with which each part in turn starts."""

    def __init__(self, connection: Connection, *, from_start: bool) -> None:
        self._connection, self._from_start = connection, from_start
        self._current: CampaignBalances = {}

    def before(self, entries: Iterable[Entry]) -> CampaignBalances:
        """The balances before these entries, which must follow those of the last call."""
        opening: CampaignBalances = {}
        for entry in entries:
            campaign, sequence, amount = entry.campaign, entry.sequence, entry.amount_nanos
            if type(campaign) is not str or type(sequence) is not int or type(amount) is not int:
                continue
            if (campaign, TOTAL) not in self._current and not self._from_start:
                self._current |= self._from_ledger(campaign, sequence)
            for period, last in ((TOTAL, sequence), (str(entry.budget_day), 0)):
                balance = self._current.get((campaign, period), CampaignBalance())
                opening.setdefault((campaign, period), balance)
                self._current[campaign, period] = CampaignBalance(last, balance.spent + amount)
        return opening

    def _from_ledger(self, campaign: str, before: int) -> CampaignBalances:
        earlier = _sums(self._connection, ledger.c.campaign == campaign, ledger.c.sequence < before)
        return {
            key: CampaignBalance(sums.entries if key[1] == TOTAL else 0, sums.spent_nanos)
            for key, sums in earlier.items()
        }


def check_balances(connection: Connection) -> Iterator[Finding]:
    """Checks the table `balances` against the ledger, since billing cuts charges by it."""
    expected, columns = _sums(connection), _LedgerSums.__struct_fields__
    as_text = (cast(balances.c[name], Text) for name in columns)  # an edit may have left any type
    query = select(balances.c.campaign, balances.c.period, *as_text)
    stored = {(row[0], row[1]): row[2:] for row in connection.execute(query)}
    for key in sorted(expected.keys() | stored.keys(), key=str):
        sums = structs.astuple(expected.get(key, _LedgerSums()))
        for column, has, correct in zip(columns, stored.get(key, ["0"] * 3), sums, strict=True):
            if has != str(correct):
                detail = f"Its {column} is {has}, but the ledger gives {correct}."
                yield Finding(f"balance {key[0]} {key[1]}", "balance", detail)
                break


def _sums(
    connection: Connection, *where: ColumnElement[bool]
) -> dict[tuple[str, str], _LedgerSums]:
    """The sums of campaigns' charges and voids, by campaign and by budget day or TOTAL."""
    price = ledger.c.amount_nanos + func.coalesce(ledger.c.waived_nanos, 0)
    spent, asked = amount_limbs(), amount_limbs(case((ledger.c.type == "void", 0), else_=price))
    groups = ledger.c.campaign, ledger.c.budget_day
    query = select(*groups, func.count(), *spent, *asked).group_by(*groups)
    found: dict[tuple[str, str], _LedgerSums] = defaultdict(_LedgerSums)
    for campaign, day, count, *limbs in connection.execute(
        query.where(ledger.c.sequence.is_not(None), *where)
    ):
        for sums in (found[campaign, TOTAL], found[campaign, day]):
            sums.entries += count
            sums.spent_nanos += join_limbs(limbs[: len(spent)])
            sums.asked_nanos += join_limbs(limbs[len(spent) :])
    return dict(found)


def check_totals(connection: Connection, period: Period) -> Iterator[Finding]:
    """Checks the amounts in the running totals against the ledger, since reports read those."""
    for day, rows, series in find_discrepancies(connection, period, money_only=True):
        detail = (
            f"{len(rows) + len(series):,} rows of this day's running totals differ from the ledger."
            " If no entry is at fault, `clearslot recount` mends them."
        )
        yield Finding(f"totals {clock.to_stored_text(day).partition('T')[0]}", "totals", detail)


def check_repeats_were_free(connection: Connection, period: Period) -> Iterator[Finding]:
    """Finds each click that was charged, though it repeats another click that was."""
    click, other = ledger.c, ledger.alias().c
    apart = func.abs(click.occurred_at - other.occurred_at)
    repeats_a_charge = exists().where(
        other.user_hash == click.user_hash,
        other.occurred_at.between(
            click.occurred_at - click.repeat_window, click.occurred_at + click.repeat_window
        ),
        apart <= other.repeat_window,  # the setting may have changed between the two
        other.repeat_of_auction.is_(None),
        tuple_(other.recorded_at, other.auction_id, other.slot)
        < tuple_(click.recorded_at, click.auction_id, click.slot),
        other.advertiser == click.advertiser,
        other.campaign.is_not_distinct_from(click.campaign),
        other.product.is_not_distinct_from(click.product),
        or_(click.product.is_not(None), other.ad.is_not_distinct_from(click.ad)),
    )
    is_charged = click.user_hash.is_not(None), click.repeat_of_auction.is_(None)
    query = select(click.auction_created_at, click.auction_id, click.slot, click.type).where(
        *is_charged, *within(click.occurred_at, period)
    )
    detail = "It was charged, though it repeats another click that was."
    for created_at, auction_id, slot, kind in connection.execute(query.where(repeats_a_charge)):
        yield Finding(str(LedgerKey(created_at, auction_id, slot, kind)), "repeat", detail)


def check_latest_versions(connection: Connection) -> Iterator[Finding]:
    """Checks that `latest_versions` is up to date, since it decides which bid and budget hold."""
    later = versions.alias()
    same = and_(later.c.id == versions.c.id, later.c.kind == versions.c.kind)
    is_newest = ~exists().where(same, later.c.version > versions.c.version)
    points = and_(*(latest.c[name] == versions.c[name] for name in ("kind", "id", "revision")))
    detail = "The table latest_versions does not point at its newest version."
    for query in (
        select(versions.c.kind, versions.c.id).where(is_newest, ~exists().where(points)),
        select(latest.c.kind, latest.c.id).where(~exists().where(points)),
    ):
        with streamed(connection, query, batch_rows=1000) as rows:
            yield from (Finding(f"{kind} {name}", "current", detail) for kind, name in rows)
