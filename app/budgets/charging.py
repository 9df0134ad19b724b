"""Cuts the charge for a click or an impression to what its campaign's budgets have left.

The transaction that writes a charge first locks the campaign's row in `balances`. So a campaign's
charges are written one commit at a time, though a commit can hold thousands. Events that move no
campaign's money take no lock.
"""

from collections.abc import Collection

from msgspec import Struct
from sqlalchemy import Connection

from app.budgets import store
from app.budgets.balances import TOTAL, Balance, day_of
from app.campaigns import store as campaign_store
from app.campaigns.models import CampaignContent


def cut_to_budget(
    price: int,
    ran_under: CampaignContent,
    current: CampaignContent,
    spent_that_day: int,
    spent_total: int,
) -> int:
    """The part of `price` that the daily and the total budget can pay. The rest is waived.

    Each limit is the higher of the budget that the auction ran under and the current one, so that
    lowering a budget frees nobody from a click already won. Amounts are in nanos.
    """
    amount = price
    for then, now, spent in (
        (ran_under.daily_nanos, current.daily_nanos, spent_that_day),
        (ran_under.total_nanos, current.total_nanos, spent_total),
    ):
        if then is not None and now is not None:
            amount = min(amount, max(then, now) - spent)
    return max(amount, 0)


class CampaignWin(Struct, gc=False):
    """A slot that a campaign won, and may be charged for."""

    campaign: str
    version: int  # of the campaign, as the auction ran under it
    created_at: int  # the time of the auction, which decides the budget day


class LockedBalances:
    """The balances of some wins' campaigns, locked until the transaction ends.

    Charges and voids change them in memory, and `save` writes them back.
    """

    def __init__(self, connection: Connection, wins: Collection[CampaignWin]) -> None:
        ids = {win.campaign for win in wins}
        # Lock before reading versions, so that no earlier ledger entry names a newer one.
        store.lock_balances(connection, ids)
        self.campaigns = store.current_campaigns(connection, ids)
        self._versions = {(c.id, c.version): c for c in self.campaigns.values()}
        older = {(win.campaign, win.version) for win in wins} - self._versions.keys()
        stored = campaign_store.exact(connection, "campaign", older).values()
        self._versions |= {(c.id, c.version): c for c in store.readable(v.content for v in stored)}
        days = {self._day_of(win) for win in wins if win.campaign in self.campaigns}
        found = store.read_balances(connection, ids, days)
        self._balances = {(balance.campaign, balance.period): balance for balance in found}
        self._changed: dict[tuple[str, str], Balance] = {}

    def knows(self, win: CampaignWin) -> bool:
        """True if the campaign can be read, both as it is now and as it was for this win."""
        return win.campaign in self.campaigns and (win.campaign, win.version) in self._versions

    def charge(self, win: CampaignWin, price: int, now: int) -> tuple[int, Balance, Balance]:
        """Charge a price, cut to budget. Returns the amount, and the daily and total balances."""
        daily, total = self._balances_of(win)
        ran_under, current = self._versions[win.campaign, win.version], self.campaigns[win.campaign]
        amount = cut_to_budget(price, ran_under, current, daily.spent, total.spent)
        delay = now - win.created_at
        daily, total = daily.charged(amount, price, delay), total.charged(amount, price, delay)
        return amount, self._put(daily), self._put(total)

    def void(self, win: CampaignWin, amount: int) -> tuple[Balance, Balance]:
        """Give a voided charge back. Returns the daily and total balances after it."""
        daily, total = self._balances_of(win)
        return self._put(daily.voided(amount)), self._put(total.voided(amount))

    def save(self, connection: Connection) -> None:
        if self._changed:
            store.save_balances(connection, self._changed.values())

    def _day_of(self, win: CampaignWin) -> str:
        return day_of(win.created_at, self.campaigns[win.campaign].time_zone)

    def _balances_of(self, win: CampaignWin) -> tuple[Balance, Balance]:
        daily, total = (win.campaign, self._day_of(win)), (win.campaign, TOTAL)
        find = self._balances.get
        return find(daily) or Balance(*daily), find(total) or Balance(*total)

    def _put(self, balance: Balance) -> Balance:
        key = balance.campaign, balance.period
        self._balances[key] = self._changed[key] = balance
        return balance
