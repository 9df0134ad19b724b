"""What one ad would win in one auction with other values.

Its buyer gets the slot and ad that it likes best at its menu's prices, and no bid of its own moves
those (Theorem 2). So one solve answers for every value, apart from ties, which a solve settles.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from app.auctions.clearing import within_budget
from app.auctions.resolution import NO_CAP
from app.auctions.resolved import unpaced_bid
from app.auctions.roster import Roster
from app.forecasts.allowance import Allowance
from app.forecasts.worth import curve_on, revalued, utility_at
from clearslot.wire.auctions import Bid, Slot
from engine.ads import FULL_PACE, MICROS, Reasons, pack_offers

_DOUBT = 2 / MICROS  # floors and caps bend a curve within a micro of them
_PER_MENU = 100_000  # in the solver's steps
_PER_OPTION = 2000
_PER_POINT = 50
_PER_REPACKED_BID = 3000


class Win(NamedTuple):
    """Expected from one showing."""

    clicks: float
    spend: float


class _Option(NamedTuple):
    """A choice, with the least and the most that its utility may be."""

    least: float
    most: float
    win: Win | None  # None if the ad in question gets nothing by it


class Choices:
    def __init__(self, roster: Roster, seed: int, row: int, allowance: Allowance) -> None:
        self._roster, self._seed, self._row, self._allowance = roster, seed, row, allowance
        self._bid, buyers = unpaced_bid(roster, row), roster.lineup.buyers
        own = [other for other, buyer in enumerate(buyers) if buyer == buyers[row]]
        reasons = Reasons(allowance.solve(roster, seed), allowance.budget)
        allowance.spend(_PER_MENU + len(own) * len(roster.request.slots) * _PER_OPTION)
        with within_budget():
            self._menus = {other: reasons.menu(other) for other in own}
        others = [o for r in own if r != row for o in self._options(r, unpaced_bid(roster, r))]
        least = max([0.0, *(option.least for option in others)])
        most = max([0.0, *(option.most for option in others)])
        self._otherwise = _Option(least, most, None)  # another own ad, or nothing

    def wins(self, old: float, values: Sequence[float]) -> list[Win | None]:
        """With each of `values` in place of the ad's `old` one."""
        bid, slots = self._bid, len(self._roster.request.slots)
        points = sum(len(curve or ()) for curve in bid.slot_utilities or [bid.utility])
        self._allowance.spend(len(values) * (slots * _PER_OPTION + points * _PER_POINT))
        return [self._win(revalued(bid, old, value)) for value in values]

    def _win(self, bid: Bid) -> Win | None:
        options = [self._otherwise, *self._options(self._row, bid)]
        bar = max(option.least for option in options)
        first, *rest = (option.win for option in options if option.most >= bar)
        return first if all(_same(first, win) for win in rest) else self._solved(bid)

    def _options(self, row: int, bid: Bid) -> list[_Option]:
        lineup, options = self._roster.lineup, []
        pace = lineup.paces[row] / FULL_PACE if lineup.paces else 1
        cap = math.inf if bid.max_price is None else bid.max_price
        if lineup.budget_caps and lineup.budget_caps[row] != NO_CAP:
            cap = min(cap, lineup.budget_caps[row] / MICROS)
        for place, slot in enumerate(self._roster.request.slots):
            price, curve = self._menus[row][place], curve_on(bid, place)
            if price is None or curve is None:
                continue
            rate, doubt = _on(bid.ctr, slot, place) or 0.0, _DOUBT + price * 1e-11
            believed = _on(bid.believed_ctr, slot, place) or rate
            weight, units = (1000 * believed, rate) if bid.pricing == "cpc" else (1, 1 / 1000)
            least, most = (
                weight * utility_at(curve, charge / pace) if charge <= cap else -math.inf
                for charge in (price + doubt, price - doubt)
            )
            options.append(_Option(least, most, Win(rate, price * units)))
        return options

    def _solved(self, bid: Bid) -> Win | None:
        roster = self._roster
        self._allowance.spend(_PER_REPACKED_BID * len(roster.entrants))
        rows = range(len(roster.entrants))
        offers = pack_offers(bid if row == self._row else unpaced_bid(roster, row) for row in rows)
        changed = roster._replace(lineup=roster.lineup._replace(offers=offers))
        for sale in self._allowance.solve(changed, self._seed).sales():
            if sale.bid == self._row:
                return Win(sale.ctr or 0.0, sale.revenue_cpm / 1000)
        return None


def _on(rates: float | list[float | None] | None, slot: Slot, place: int) -> float | None:
    return rates[place] if isinstance(rates, list) else rates and rates * slot.factor


def _same(one: Win | None, other: Win | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.clicks == other.clicks and math.isclose(one.spend, other.spend)
