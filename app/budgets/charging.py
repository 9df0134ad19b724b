"""Cuts a charge to what its campaign's budgets have left, while their balances are locked."""

from collections.abc import Collection

from msgspec import Struct
from sqlalchemy import Connection

from app.budgets import store
from app.budgets.balances import TOTAL, Balance, day_of
from app.campaigns import store as catalog
from app.campaigns.models import CampaignContent


def what_fits(
    price: int,
    ran_under: CampaignContent,
    current: CampaignContent,
    spent_that_day: int,
    spent_total: int,
) -> int:
    """In nanos. The higher of each budget applies, so lowering one frees nobody from a win."""
    amount = price
    for then, now, spent in (
        (ran_under.daily_nanos, current.daily_nanos, spent_that_day),
        (ran_under.total_nanos, current.total_nanos, spent_total),
    ):
        if then is not None and now is not None:
            amount = min(amount, max(then, now) - spent)
    return max(amount, 0)


class Win(Struct, gc=False):
    campaign: str
    version: int  # that its auction ran under
    created_at: int


class Accounts:
    def __init__(self, connection: Connection, wins: Collection[Win]) -> None:
        ids = {win.campaign for win in wins}
        # First the lock, so that no earlier entry has seen a newer version than these.
        store.lock_balances(connection, ids)
        self.campaigns = store.current_campaigns(connection, ids)
        self._versions = {(c.id, c.version): c for c in self.campaigns.values()}
        older = {(win.campaign, win.version) for win in wins} - self._versions.keys()
        stored = catalog.exact(connection, "campaign", older).values()
        self._versions |= {(c.id, c.version): c for c in store.readable(v.content for v in stored)}
        days = {self._day_of(win) for win in wins if win.campaign in self.campaigns}
        found = store.read_balances(connection, ids, days)
        self._balances = {(balance.campaign, balance.period): balance for balance in found}
        self._changed: dict[tuple[str, str], Balance] = {}

    def knows(self, win: Win) -> bool:
        return win.campaign in self.campaigns and (win.campaign, win.version) in self._versions

    def charge(self, win: Win, price: int, now: int) -> tuple[int, Balance, Balance]:
        """Take what fits of a price. Returns that, and the day's and total balances after it."""
        daily, total = self._of(win)
        ran_under, current = self._versions[win.campaign, win.version], self.campaigns[win.campaign]
        amount = what_fits(price, ran_under, current, daily.spent, total.spent)
        delay = now - win.created_at
        daily, total = daily.charged(amount, price, delay), total.charged(amount, price, delay)
        return amount, self._put(daily), self._put(total)

    def credit(self, win: Win, amount: int) -> tuple[Balance, Balance]:
        """Give a charge back. Returns the day's and total balances after it."""
        daily, total = self._of(win)
        return self._put(daily.credited(amount)), self._put(total.credited(amount))

    def save(self, connection: Connection) -> None:
        if self._changed:
            store.save_balances(connection, self._changed.values())

    def _day_of(self, win: Win) -> str:
        return day_of(win.created_at, self.campaigns[win.campaign].time_zone)

    def _of(self, win: Win) -> tuple[Balance, Balance]:
        daily, total = (win.campaign, self._day_of(win)), (win.campaign, TOTAL)
        find = self._balances.get
        return find(daily) or Balance(*daily), find(total) or Balance(*total)

    def _put(self, balance: Balance) -> Balance:
        key = balance.campaign, balance.period
        self._balances[key] = self._changed[key] = balance
        return balance
