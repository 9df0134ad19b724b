"""Forecasts revenue under other floors. Honest bids do not move with a floor."""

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
from app.forecasts.curves import curve_on, round_amounts, worth
from app.forecasts.sampling import ForecastLimit, Label, Reader, draw
from app.storage.database import LONG_SECONDS, Database
from clearslot.wire.auctions import Bid
from clearslot.wire.fields import LARGEST_AMOUNT, Pricing
from clearslot.wire.forecasts import FloorCurve, FloorPoint
from engine.ads import Clearing, Sale

Seller = Callable[[Clearing], Sequence[Sale]]  # a mechanism


class Yield(NamedTuple):
    """Of one auction. Amounts are per thousand showings of its page."""

    revenue: float
    gain: float
    sold: int
    slots: int


class Trial:
    def __init__(self, record: Record, allowance: ForecastLimit, sell: Seller) -> None:
        self._participants, self._seed, self._sell = intact_participants(record), record.seed, sell
        self._bids: dict[int, Bid] = {}
        self.as_run = self._yield(sell(allowance.solve(self._participants, self._seed)))
        floorless = _with_floors(self._participants, {"floor_cpc": 0, "floor_cpm": 0})
        self._without_floors = allowance.solve(floorless, self._seed).sales()

    def under(self, pricing: Pricing, floor: float, allowance: ForecastLimit) -> Yield:
        """With this floor in place of each slot's own in that unit. Its other floors stay."""
        participants = _with_floors(self._participants, {f"floor_{pricing}": floor})
        return self._yield(self._sell(allowance.solve(participants, self._seed)))

    def limits(self, pricing: Pricing) -> list[float]:
        """About the highest such floor that each winner could pay, of those that it applies to."""
        return [
            self._limit(sale.row, slot) * (1 if pricing == "cpc" else self._units(sale.row, sale))
            for slot, sale in enumerate(self._without_floors)
            if sale.row is not None and pricing in ("cpm", self._bid(sale.row).pricing)
        ]

    def _yield(self, sales: Sequence[Sale]) -> Yield:
        revenue, value, sold = 0.0, 0.0, 0
        for slot, sale in enumerate(sales):
            if sale.row is not None:
                revenue, sold = revenue + sale.revenue_cpm, sold + 1
                value += worth(curve_on(self._bid(sale.row), slot)) * self._units(sale.row, sale)
        return Yield(revenue, value - revenue, sold, len(sales))

    def _limit(self, row: int, slot: int) -> float:
        bid, participant = self._bid(row), self._participants.at(row)
        limits = (
            worth(curve_on(bid, slot)) * participant.pace,
            bid.max_price,
            participant.budget_cap,
        )
        return min(limit for limit in limits if limit is not None)

    def _units(self, row: int, sale: Sale) -> float:
        """How many of a winner's own unit it buys in a thousand showings."""
        return 1000 * (sale.ctr or 0) if self._bid(row).pricing == "cpc" else 1

    def _bid(self, row: int) -> Bid:
        if row not in self._bids:
            self._bids[row] = self._participants.at(row).stated_bid()
        return self._bids[row]


def _with_floors(participants: Participants, floors: dict[str, float]) -> Participants:
    request = participants.request
    slots = [replace(slot, **floors) for slot in request.slots]
    return participants._replace(
        request=request._replace(auction=replace(request.auction, slots=slots))
    )


_MOST_POINTS = 20
_COVERED = 0.9  # the highest floor that is tried shuts out this share of the winners

_Row = list[Yield]  # one auction under each floor, and last as it ran


def floor_curve(
    database: Database,
    period: Period,
    *,
    label: Label | None = None,
    currency: str | None = None,
    pricing: Pricing | None = None,
    sell: Seller = Clearing.sales,
) -> FloorCurve:
    """By default in the commonest currency, and per click if most winners paid per click."""
    drawn = database.read(
        partial(draw, period=period, label=label, currency=currency), LONG_SECONDS
    )
    trials, unread = _read(database, drawn.ids, sell)
    pricing = pricing or _usual_pricing(trials[::2])
    floors = _floors_to_try(trials[::2], pricing)
    (choosing, reporting), unsolved = _sweep(trials, pricing, floors)

    sizes = len(choosing), len(reporting), unread + unsolved
    curve = FloorCurve(
        drawn.currency, pricing, *sizes, drawn.other_currencies, [], None, None, None, ""
    )
    if choosing and reporting:
        best = max(range(len(floors)), key=lambda at: _point(None, choosing, at).revenue)
        curve.points = [_point(floor, reporting, at) for at, floor in enumerate(floors)]
        curve.as_run, curve.best = _point(None, reporting, -1), curve.points[best]
        curve.margin = _margin([row[best].revenue - row[-1].revenue for row in reporting])
    curve.note = notes.about_sample(curve)
    return curve


def _read(database: Database, ids: Sequence[str], sell: Seller) -> tuple[list[Trial], int]:
    """As many auctions as there will be time to sweep, and how many had to be left out."""
    allowance, trials, left_out = ForecastLimit(), [], 0
    reader = Reader(database, allowance)
    for record in reader.records(ids):
        try:
            trial = Trial(reader.with_contents(record), allowance, sell)
            allowance.spend(_MOST_POINTS // 2 * allowance.used_by_auction)  # that was two solves
            trials.append(trial)
        except (DamagedRecordError, WorkLimitError):
            left_out += 1
    return trials, left_out


def _usual_pricing(trials: Sequence[Trial]) -> Pricing:
    per_click = sum(len(trial.limits("cpc")) for trial in trials)
    return "cpc" if 2 * per_click >= sum(len(trial.limits("cpm")) for trial in trials) else "cpm"


def _floors_to_try(trials: Sequence[Trial], pricing: Pricing) -> list[float]:
    limits = sorted(limit for trial in trials for limit in trial.limits(pricing))
    top = limits[int(_COVERED * len(limits))] if limits else 0
    return round_amounts(min(top, LARGEST_AMOUNT), _MOST_POINTS)


def _sweep(
    trials: Sequence[Trial], pricing: Pricing, floors: Sequence[float]
) -> tuple[tuple[list[_Row], list[_Row]], int]:
    """The two halves, and how many auctions proved too hard under some floor."""
    halves: tuple[list[_Row], list[_Row]] = [], []
    allowance, left_out = ForecastLimit(), 0
    for place, trial in enumerate(trials):
        if allowance.is_spent:
            break
        allowance.next_auction()
        try:
            row = [trial.under(pricing, floor, allowance) for floor in floors]
            halves[place % 2].append([*row, trial.as_run])
        except WorkLimitError:
            left_out += 1
    return halves, left_out


def _point(floor: float | None, rows: Sequence[_Row], at: int) -> FloorPoint:
    revenues, gains, sold, slots = zip(*(row[at] for row in rows), strict=True)
    figures = fmean(revenues), sum(sold) / (sum(slots) or 1), max(fmean(gains), 0.0)
    return FloorPoint(floor, *(round(figure, 6) for figure in figures))


def _margin(changes: Sequence[float]) -> float | None:
    return round(2 * stdev(changes) / math.sqrt(len(changes)), 6) if len(changes) > 1 else None
