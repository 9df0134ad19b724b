"""Campaigns' balances, locked while one transaction charges and credits them."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection

from app.campaigns import queries as catalog
from app.campaigns.budgets import queries
from app.campaigns.budgets.balances import TOTAL, Balance
from app.campaigns.budgets.days import day_of
from app.campaigns.budgets.rule import what_fits
from app.campaigns.contents import CampaignContent, Version, read_campaign


class Win(NamedTuple):
    campaign: str
    version: int  # that its auction ran under
    created_at: int


class Booking(NamedTuple):
    """An amount, and the balances just after it."""

    amount: int
    daily: Balance
    total: Balance


def current_campaigns(connection: Connection, ids: Iterable[str]) -> dict[str, CampaignContent]:
    """Those that can be read."""
    return {c.id: c for c in _readable(catalog.current(connection, "campaign", ids).values())}


class Accounts:
    def __init__(self, connection: Connection, wins: Collection[Win]) -> None:
        ids = {win.campaign for win in wins}
        # First the lock, so that the versions are those that no earlier entry is newer than.
        queries.lock_balances(connection, ids)
        self.campaigns = current_campaigns(connection, ids)
        self._versions = {(c.id, c.version): c for c in self.campaigns.values()}
        older = {(win.campaign, win.version) for win in wins} - self._versions.keys()
        for campaign in _readable(catalog.exact(connection, "campaign", older).values()):
            self._versions[campaign.id, campaign.version] = campaign
        days = {self.day_of(win) for win in wins if win.campaign in self.campaigns}
        found = queries.read_balances(connection, ids, days)
        self._balances = {(balance.campaign, balance.period): balance for balance in found}
        self._changed: dict[tuple[str, str], Balance] = {}

    def knows(self, win: Win) -> bool:
        return win.campaign in self.campaigns and (win.campaign, win.version) in self._versions

    def day_of(self, win: Win) -> str:
        return day_of(win.created_at, self.campaigns[win.campaign].time_zone)

    def charge(self, win: Win, price: int, now: int) -> Booking:
        """Take what fits of a price."""
        daily, total = self._of(win)
        ran_under, current = self._versions[win.campaign, win.version], self.campaigns[win.campaign]
        amount = what_fits(price, ran_under, current, daily.spent, total.spent)
        delay = now - win.created_at
        return self._book(
            amount, daily.charged(amount, price, delay), total.charged(amount, price, delay)
        )

    def credit(self, win: Win, amount: int) -> Booking:
        """Give a charge back."""
        daily, total = self._of(win)
        return self._book(-amount, daily.credited(amount), total.credited(amount))

    def save(self, connection: Connection) -> None:
        if self._changed:
            queries.save_balances(connection, self._changed.values())

    def _of(self, win: Win) -> tuple[Balance, Balance]:
        daily, total = (win.campaign, self.day_of(win)), (win.campaign, TOTAL)
        find = self._balances.get
        return find(daily) or Balance(*daily), find(total) or Balance(*total)

    def _book(self, amount: int, daily: Balance, total: Balance) -> Booking:
        for balance in (daily, total):
            key = balance.campaign, balance.period
            self._balances[key] = self._changed[key] = balance
        return Booking(amount, daily, total)


def _readable(versions: Iterable[Version]) -> Iterator[CampaignContent]:
    """One damaged row must not stop the billing of every other campaign."""
    for version in versions:
        try:
            yield read_campaign(version.content)
        except (msgspec.DecodeError, UnicodeError):
            continue
