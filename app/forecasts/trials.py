"""One stored auction, cleared again under other floors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from app.auctions.record import Record
from app.auctions.resolution import NO_CAP
from app.auctions.resolved import unpaced_bid
from app.auctions.roster import Roster
from app.forecasts.allowance import Allowance
from app.forecasts.reading import intact_roster
from app.forecasts.worth import curve_on, worth
from clearslot.wire.auctions import Bid
from clearslot.wire.fields import Pricing
from engine.ads import FULL_PACE, MICROS, Clearing, Sale

Seller = Callable[[Clearing], Sequence[Sale]]  # a mechanism


class Yield(NamedTuple):
    """Of one auction. Amounts are per thousand showings of its page."""

    revenue: float
    gain: float
    sold: int
    slots: int


class Trial:
    def __init__(self, record: Record, allowance: Allowance, sell: Seller) -> None:
        self._roster, self._seed, self._sell = intact_roster(record), record.seed, sell
        self._bids: dict[int, Bid] = {}
        self.as_run = self._yield(sell(allowance.solve(self._roster, self._seed)))
        floorless = _with_floors(self._roster, {"floor_cpc": 0, "floor_cpm": 0})
        self._without_floors = allowance.solve(floorless, self._seed).sales()

    def under(self, pricing: Pricing, floor: float, allowance: Allowance) -> Yield:
        """With this floor in place of each slot's own in that unit. Its other floors stay."""
        roster = _with_floors(self._roster, {f"floor_{pricing}": floor})
        return self._yield(self._sell(allowance.solve(roster, self._seed)))

    def limits(self, pricing: Pricing) -> list[float]:
        """About the highest such floor that each winner could pay, of those that it applies to."""
        return [
            self._limit(sale.bid, slot) * (1 if pricing == "cpc" else self._units(sale.bid, sale))
            for slot, sale in enumerate(self._without_floors)
            if sale.bid is not None and pricing in ("cpm", self._bid(sale.bid).pricing)
        ]

    def _yield(self, sales: Sequence[Sale]) -> Yield:
        revenue, value, sold = 0.0, 0.0, 0
        for slot, sale in enumerate(sales):
            if sale.bid is not None:
                revenue, sold = revenue + sale.revenue_cpm, sold + 1
                value += worth(curve_on(self._bid(sale.bid), slot)) * self._units(sale.bid, sale)
        return Yield(revenue, value - revenue, sold, len(sales))

    def _limit(self, row: int, slot: int) -> float:
        bid, lineup = self._bid(row), self._roster.lineup
        pace = lineup.paces[row] / FULL_PACE if lineup.paces else 1
        limits = [worth(curve_on(bid, slot)) * pace, bid.max_price]
        if lineup.budget_caps and lineup.budget_caps[row] != NO_CAP:
            limits.append(lineup.budget_caps[row] / MICROS)
        return min(limit for limit in limits if limit is not None)

    def _units(self, row: int, sale: Sale) -> float:
        """How many of a winner's own unit it buys in a thousand showings."""
        return 1000 * (sale.ctr or 0) if self._bid(row).pricing == "cpc" else 1

    def _bid(self, row: int) -> Bid:
        if row not in self._bids:
            self._bids[row] = unpaced_bid(self._roster, row)
        return self._bids[row]


def _with_floors(roster: Roster, floors: dict[str, float]) -> Roster:
    request = roster.request
    slots = [replace(slot, **floors) for slot in request.slots]
    return roster._replace(request=request._replace(auction=replace(request.auction, slots=slots)))
