"""Forecasts revenue under other floors. Honest bids do not move with a floor.

Each sampled auction is cleared again under up to 21 round floors, from 0 to one that would shut out
about nine winners in ten. The floor replaces each slot's own in that unit, and other floors stay.
In the advertisers' gain, a curve is worth the price at which its utility reaches zero, or its last
price if it stops short.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, stdev
from typing import NamedTuple

from msgspec.structs import replace

from app.auctions.participants import Participants, intact_participants
from app.auctions.record import Record
from app.core.clock import Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.forecasts import notes
from app.forecasts.curves import break_even_price, curve_on, evenly_spaced_amounts
from app.forecasts.sampling import ForecastLimit, Label, RecordReader, draw_sample
from app.storage.database import LONG_SECONDS, Database
from clearslot.wire.auctions import Bid
from clearslot.wire.fields import LARGEST_AMOUNT, Pricing
from clearslot.wire.forecasts import FloorCurve, FloorPoint
from engine.ads import Clearing, Sale

PricingRule = Callable[[Clearing], Sequence[Sale]]  # so that other mechanisms can be tried


class AuctionTotals(NamedTuple):
    """What one auction earned and sold. Amounts are per thousand showings of its page."""

    revenue: float
    gain: float
    sold: int
    slots: int


class SampledAuction:
    """A stored auction that can be solved again under other floors."""

    def __init__(self, record: Record, limit: ForecastLimit, sell: PricingRule) -> None:
        self._participants, self._seed, self._sell = intact_participants(record), record.seed, sell
        self._bids: dict[int, Bid] = {}
        self.as_run = self._totals(sell(limit.solve(self._participants, self._seed)))
        floorless = _with_floors(self._participants, {"floor_cpc": 0, "floor_cpm": 0})
        self._without_floors = limit.solve(floorless, self._seed).sales()

    def with_floor(self, pricing: Pricing, floor: float, limit: ForecastLimit) -> AuctionTotals:
        """Solve with this floor in place of each slot's own in that unit. Other floors stay."""
        participants = _with_floors(self._participants, {f"floor_{pricing}": floor})
        return self._totals(self._sell(limit.solve(participants, self._seed)))

    def highest_floors(self, pricing: Pricing) -> list[float]:
        """Estimate the highest floor in this unit that each winner subject to it could pay."""
        return [
            self._highest_price(sale.row, slot)
            * (1 if pricing == "cpc" else self._units_bought(sale.row, sale))
            for slot, sale in enumerate(self._without_floors)
            if sale.row is not None and pricing in ("cpm", self._bid(sale.row).pricing)
        ]

    def _totals(self, sales: Sequence[Sale]) -> AuctionTotals:
        revenue, value, sold = 0.0, 0.0, 0
        for slot, sale in enumerate(sales):
            if sale.row is not None:
                revenue, sold = revenue + sale.revenue_cpm, sold + 1
                unit_value = break_even_price(curve_on(self._bid(sale.row), slot))
                value += unit_value * self._units_bought(sale.row, sale)
        return AuctionTotals(revenue, value - revenue, sold, len(sales))

    def _highest_price(self, row: int, slot: int) -> float:
        bid, participant = self._bid(row), self._participants.at(row)
        paced = break_even_price(curve_on(bid, slot)) * participant.pace
        return min(cap for cap in (paced, bid.max_price, participant.budget_cap) if cap is not None)

    def _units_bought(self, row: int, sale: Sale) -> float:
        """Count the clicks, or thousands of impressions, that a winner buys in 1,000 showings."""
        return 1000 * (sale.ctr or 0) if self._bid(row).pricing == "cpc" else 1

    def _bid(self, row: int) -> Bid:
        if row not in self._bids:
            self._bids[row] = self._participants.at(row).stated_bid()
        return self._bids[row]


def _with_floors(participants: Participants, floors: dict[str, float]) -> Participants:
    request = participants.request
    slots = [replace(slot, **floors) for slot in request.slots]
    auction = replace(request.auction, slots=slots)
    return participants._replace(request=request._replace(auction=auction))


_MOST_POINTS = 20
_COVERED = 0.9  # the highest floor that is tried shuts out this share of the winners

_Row = list[AuctionTotals]  # one auction under each floor, and last as it ran


def floor_curve(
    database: Database,
    period: Period,
    *,
    label: Label | None = None,
    currency: str | None = None,
    pricing: Pricing | None = None,
    sell: PricingRule = Clearing.sales,
) -> FloorCurve:
    """Choose the best floor on half of a sample, and report its figures on the other half.

    By default it uses the commonest currency, and a floor per click if most winners paid per click.
    """
    draw = partial(draw_sample, period=period, label=label, currency=currency)
    sample = database.read(draw, LONG_SECONDS)
    auctions, unread = _read_sample(database, sample.ids, sell)
    pricing = pricing or _usual_pricing(auctions[::2])
    floors = _floors_to_try(auctions[::2], pricing)
    (choosing, reporting), unsolved = _try_floors(auctions, pricing, floors)

    sizes = len(choosing), len(reporting), unread + unsolved
    curve = FloorCurve(
        sample.currency, pricing, *sizes, sample.other_currencies, [], None, None, None, ""
    )
    if choosing and reporting:
        best = max(range(len(floors)), key=lambda at: _point(None, choosing, at).revenue)
        curve.points = [_point(floor, reporting, at) for at, floor in enumerate(floors)]
        curve.as_run, curve.best = _point(None, reporting, -1), curve.points[best]
        curve.margin = _margin([row[best].revenue - row[-1].revenue for row in reporting])
    curve.note = notes.floor_note(curve)
    return curve


def _read_sample(
    database: Database, ids: Sequence[str], sell: PricingRule
) -> tuple[list[SampledAuction], int]:
    """Read as many auctions as the limit allows trying floors on, and count those left out."""
    limit, auctions, left_out = ForecastLimit(), [], 0
    reader = RecordReader(database, limit)
    for record in reader.records(ids):
        try:
            auction = SampledAuction(reader.with_ads(record), limit, sell)
            limit.spend(_MOST_POINTS // 2 * limit.used_by_auction)  # that was two solves
            auctions.append(auction)
        except (DamagedRecordError, WorkLimitError):
            left_out += 1
    return auctions, left_out


def _usual_pricing(auctions: Sequence[SampledAuction]) -> Pricing:
    per_click = sum(len(auction.highest_floors("cpc")) for auction in auctions)
    winners = sum(len(auction.highest_floors("cpm")) for auction in auctions)
    return "cpc" if 2 * per_click >= winners else "cpm"


def _floors_to_try(auctions: Sequence[SampledAuction], pricing: Pricing) -> list[float]:
    floors = sorted(floor for auction in auctions for floor in auction.highest_floors(pricing))
    top = floors[int(_COVERED * len(floors))] if floors else 0
    return evenly_spaced_amounts(min(top, LARGEST_AMOUNT), _MOST_POINTS)


def _try_floors(
    auctions: Sequence[SampledAuction], pricing: Pricing, floors: Sequence[float]
) -> tuple[tuple[list[_Row], list[_Row]], int]:
    """Solve each auction under each floor. Return two halves, and how many were too large."""
    halves: tuple[list[_Row], list[_Row]] = [], []
    limit, left_out = ForecastLimit(), 0
    for place, auction in enumerate(auctions):
        if limit.is_used_up:
            break
        limit.next_auction()
        try:
            row = [auction.with_floor(pricing, floor, limit) for floor in floors]
            halves[place % 2].append([*row, auction.as_run])
        except WorkLimitError:
            left_out += 1
    return halves, left_out


def _point(floor: float | None, rows: Sequence[_Row], at: int) -> FloorPoint:
    revenues, gains, sold, slots = zip(*(row[at] for row in rows), strict=True)
    figures = fmean(revenues), sum(sold) / (sum(slots) or 1), max(fmean(gains), 0.0)
    return FloorPoint(floor, *(round(figure, 6) for figure in figures))


def _margin(changes: Sequence[float]) -> float | None:
    """Return two standard errors of the mean change in revenue."""
    return round(2 * stdev(changes) / math.sqrt(len(changes)), 6) if len(changes) > 1 else None
