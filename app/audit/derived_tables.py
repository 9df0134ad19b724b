"""Checks the tables that no leaf covers against the sealed rows that they are derived from."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    Text,
    and_,
    case,
    cast,
    exists,
    func,
    literal,
    select,
)

from app.audit.models import TOTAL, Balance, Balances, EntryRow, Finding
from app.billing.tables import ledger
from app.budgets.tables import balances as running
from app.campaigns.tables import latest, versions

_LIMB = 2**31
_SEQUENCED = ledger.c.sequence.is_not(None)


class Openings:
    """The balances with which each part in turn starts."""

    def __init__(self, connection: Connection, *, from_start: bool) -> None:
        self._connection, self._from_start = connection, from_start
        self._now: Balances = {}

    def before(self, entries: Iterable[EntryRow]) -> Balances:
        openings: Balances = {}
        for row in entries:
            campaign, sequence, amount = row["campaign"], row["sequence"], row["amount_nanos"]
            if (type(campaign), type(sequence), type(amount)) != (str, int, int):
                continue
            if (campaign, TOTAL) not in self._now and not self._from_start:
                self._now |= self._earlier(campaign, sequence)
            for period, place in ((TOTAL, sequence), (str(row["budget_day"]), 0)):
                balance = self._now.get((campaign, period), Balance())
                openings.setdefault((campaign, period), balance)
                self._now[campaign, period] = Balance(place, balance.spent + amount)
        return openings

    def _earlier(self, campaign: str, sequence: int) -> Balances:
        sums = _sums(self._connection, ledger.c.campaign == campaign, ledger.c.sequence < sequence)
        return {
            key: Balance(count if key[1] == TOTAL else 0, spent)
            for key, (count, spent, _) in sums.items()
        }


def against_running_totals(connection: Connection) -> Iterator[Finding]:
    """Charges are cut by the table of balances, so it must say what the entries say."""
    sums = _sums(connection)
    figures = running.c.entries, running.c.spent_nanos, running.c.asked_nanos
    query = select(running.c.campaign, running.c.period, *(cast(c, Text) for c in figures))
    kept = {(row[0], row[1]): list(row[2:]) for row in connection.execute(query)}
    for key in sorted(sums.keys() | kept.keys(), key=str):
        stored, due = kept.get(key, ["0"] * 3), [*map(str, sums.get(key, [0] * 3))]
        for column, has, needs in zip(figures, stored, due, strict=True):
            if has != needs:
                detail = f"Its {column.name} is {has}, but the ledger gives {needs}."
                yield Finding(f"balance {key[0]} {key[1]}", "balance", detail)
                break


def _sums(connection: Connection, *where: ColumnElement[bool]) -> dict[tuple[str, str], list[int]]:
    """The count of entries, their amounts, and the charges' full prices, by campaign and period."""
    price = ledger.c.amount_nanos + func.coalesce(ledger.c.waived_nanos, 0)
    asked = case((ledger.c.type == "void", 0), else_=price)
    groups = ledger.c.campaign, ledger.c.budget_day
    query = select(*groups, func.count(), *_limbs(ledger.c.amount_nanos), *_limbs(asked))
    sums: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0, 0, 0])
    for campaign, day, *parts in connection.execute(
        query.where(_SEQUENCED, *where).group_by(*groups)
    ):
        count, low, high, asked_low, asked_high = map(int, parts)
        for key in ((campaign, TOTAL), (campaign, day)):
            for place, more in enumerate(
                (count, low + high * _LIMB, asked_low + asked_high * _LIMB)
            ):
                sums[key][place] += more
    return dict(sums)


def _limbs(amount: ColumnElement[Any]) -> list[ColumnElement[Any]]:
    """A sum in two parts, neither of which can overflow."""
    limb = literal(_LIMB, BigInteger)
    return [func.sum(amount % limb), func.sum(amount // limb)]


_WRONG = "The table latest_versions does not point at its newest version."


def against_current(connection: Connection) -> Iterator[Finding]:
    """No leaf covers that table, and it decides which bid and budget hold."""
    later = versions.alias()
    same = and_(later.c.id == versions.c.id, later.c.kind == versions.c.kind)
    is_newest = ~exists().where(same, later.c.version > versions.c.version)
    points = and_(*(latest.c[name] == versions.c[name] for name in ("kind", "id", "revision")))
    for query in (
        select(versions.c.kind, versions.c.id).where(is_newest, ~exists().where(points)),
        select(latest.c.kind, latest.c.id).where(~exists().where(points)),
    ):
        with connection.execute(query, execution_options={"yield_per": 1000}) as rows:
            yield from (Finding(f"{kind} {name}", "current", _WRONG) for kind, name in rows)
