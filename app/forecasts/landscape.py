"""Forecasts an ad's wins, clicks and spend at other values, over its latest auctions."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from app.auctions.ad_table import CachedAd, as_bid
from app.auctions.clearing import within_work_limit
from app.auctions.participants import Participants, intact_participants
from app.auctions.record import Record
from app.campaigns import store
from app.campaigns.models import AdContent, read_ad, read_campaign
from app.core.clock import Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.forecasts import notes
from app.forecasts.curves import (
    curve_on,
    evenly_spaced_amounts,
    highest_value,
    utility_at,
    with_value,
)
from app.forecasts.sampling import ForecastLimit, RecentAuctions
from app.storage.database import Database
from clearslot.wire.auctions import Bid, Slot
from clearslot.wire.fields import LARGEST_AMOUNT
from clearslot.wire.forecasts import Landscape, LandscapePoint
from engine.ads import MICROS, Explainer, pack_offer, with_offers

_PRICE_TOLERANCE = 2 / MICROS  # floors and caps bend a curve within a micro of them
_PER_MENU = 100_000  # in the solver's steps
_PER_OPTION = 2000
_PER_POINT = 50


class ExpectedWin(NamedTuple):
    """The clicks and spend that a winning ad can expect from one showing."""

    clicks: float
    spend: float


class _Option(NamedTuple):
    """A slot that a buyer could take with one of its ads, with bounds on its utility."""

    least: float
    most: float
    win: ExpectedWin | None  # None if the ad in question gets nothing by it


class ValueForecaster:
    """Works out what one ad would win in one auction with other values.

    Its buyer gets the slot and ad that it likes best at its menu's prices, and no bid of its own
    moves those (Theorem 2). So one solve answers for every value, apart from ties.
    """

    def __init__(
        self, participants: Participants, seed: int, row: int, limit: ForecastLimit
    ) -> None:
        self._participants, self._seed, self._row = participants, seed, row
        self._limit, self._bid = limit, participants.at(row).stated_bid()
        clearing = limit.solve(participants, seed, screened=False)
        buyers = [buyer for buyer, _ in participants.bids.names(clearing.rows)]
        own = [bid for bid, buyer in enumerate(buyers) if buyer == buyers[clearing.rows.index(row)]]
        explainer = Explainer(clearing, limit.for_auction)
        limit.spend(_PER_MENU + len(own) * len(participants.request.slots) * _PER_OPTION)
        with within_work_limit():
            self._menus = {clearing.rows[bid]: explainer.menu(bid) for bid in own}
        others = [
            option
            for other in self._menus.keys() - {row}
            for option in self._options(other, participants.at(other).stated_bid())
        ]
        least = max([0.0, *(option.least for option in others)])
        most = max([0.0, *(option.most for option in others)])
        self._best_other = _Option(least, most, None)  # another own ad, or nothing

    def wins(self, old: float, values: Sequence[float]) -> list[ExpectedWin | None]:
        """Find what the ad would win with each of `values` in place of its `old` value."""
        bid, slots = self._bid, len(self._participants.request.slots)
        points = sum(len(curve or ()) for curve in bid.slot_utilities or [bid.utility])
        self._limit.spend(len(values) * (slots * _PER_OPTION + points * _PER_POINT))
        return [self._win(with_value(bid, old, value)) for value in values]

    def _win(self, bid: Bid) -> ExpectedWin | None:
        options = [self._best_other, *self._options(self._row, bid)]
        best_least = max(option.least for option in options)
        first, *rest = (option.win for option in options if option.most >= best_least)
        return first if all(_same_win(first, win) for win in rest) else self._win_by_solving(bid)

    def _options(self, row: int, bid: Bid) -> list[_Option]:
        participant, options = self._participants.at(row), []
        caps, pace = (bid.max_price, participant.budget_cap), participant.pace
        cap = min((cap for cap in caps if cap is not None), default=math.inf)
        for place, slot in enumerate(self._participants.request.slots):
            price, curve = self._menus[row][place], curve_on(bid, place)
            if price is None or curve is None:
                continue
            rate = _rate_on(bid.ctr, slot, place) or 0.0
            tolerance = _PRICE_TOLERANCE + price * 1e-11
            believed = _rate_on(bid.believed_ctr, slot, place) or rate
            weight, units = (1000 * believed, rate) if bid.pricing == "cpc" else (1, 1 / 1000)
            least, most = (
                weight * utility_at(curve, charge / pace) if charge <= cap else -math.inf
                for charge in (price + tolerance, price - tolerance)
            )
            options.append(_Option(least, most, ExpectedWin(rate, price * units)))
        return options

    def _win_by_solving(self, bid: Bid) -> ExpectedWin | None:
        bids = with_offers(self._participants.bids, {self._row: pack_offer(bid)})
        changed = self._participants._replace(bids=bids)
        for sale in self._limit.solve(changed, self._seed).sales():
            if sale.row == self._row:
                return ExpectedWin(sale.ctr or 0.0, sale.revenue_cpm / 1000)
        return None


def _rate_on(rates: float | list[float | None] | None, slot: Slot, place: int) -> float | None:
    return rates[place] if isinstance(rates, list) else rates and rates * slot.factor


def _same_win(one: ExpectedWin | None, other: ExpectedWin | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.clicks == other.clicks and math.isclose(one.spend, other.spend)


MOST_COUNTED = 1000

_MOST_POINTS = 20
_HIGHEST_MULTIPLE = 3  # of the ad's current value
_USUAL_VALUE = {"cpc": 1.0, "cpm": 10.0}  # to lay out the range for an ad whose value is 0


def landscape_of(database: Database, name: str, period: Period, *, hide_prices: bool) -> Landscape:
    """Forecast an ad's wins, clicks and spend over a range of values.

    `hide_prices` is for a reader who may not see bids, which one auction's prices give away.
    """
    ad, currency = database.read(partial(_ad_and_currency, name=name))
    value, recent = _value(ad), RecentAuctions(database, [name], period)
    values = _values_to_try(value or _USUAL_VALUE[ad.pricing])
    rows: list[list[ExpectedWin | None]] = []
    excluded: Counter[str] = Counter()
    for record in recent:
        found = _wins_or_reason(record, ad, values, recent.limit)
        if isinstance(found, str):
            excluded[found] += 1
        else:
            rows.append(found)
        if len(rows) == MOST_COUNTED:
            break

    shown = rows if len(rows) >= notes.FEW_AUCTIONS or not hide_prices else []
    columns = zip(values, zip(*shown, strict=True), strict=False)
    points = [_point(tried, wins, hide_prices=hide_prices) for tried, wins in columns]
    counts = recent.searched, len(rows), dict(excluded.most_common())
    landscape = Landscape(name, ad.pricing, currency, value, *counts, points, "")
    landscape.note = notes.landscape_note(landscape, hide_prices=hide_prices)
    return landscape


def _ad_and_currency(connection: Connection, name: str) -> tuple[AdContent, str]:
    ad = read_ad(store.fetch(connection, "ad", name).content)
    return ad, read_campaign(store.fetch(connection, "campaign", ad.campaign).content).currency


def _value(ad: AdContent) -> float:
    """Find an ad's highest value over all slots that it names, which is the same on any page."""
    by_slot = ad.value if isinstance(ad.value, dict) else ad.slot_utilities
    slots = [Slot(name) for name in by_slot or ["any"]]
    return float(f"{highest_value(as_bid(ad, slots, None), len(slots)):.15g}")


def _values_to_try(value: float) -> list[float]:
    amounts = evenly_spaced_amounts(min(_HIGHEST_MULTIPLE * value, LARGEST_AMOUNT), _MOST_POINTS)
    return sorted({value, *amounts} - {0})


def _wins_or_reason(
    record: Record, ad: AdContent, values: Sequence[float], limit: ForecastLimit
) -> list[ExpectedWin | None] | str:
    """Find what the ad would win at each value, or the reason that this auction does not count."""
    try:
        for reason, names in record.read_resolution().excluded.items():
            if ad.id in names:
                return reason
        participants = intact_participants(record)
        row, ad_then = next(
            (row, read_ad(source.content))
            for row in participants.rows()
            if isinstance(source := participants.source(row), CachedAd) and source.ad == ad.id
        )
        if ad_then.pricing != ad.pricing:
            return "other_pricing"
        return ValueForecaster(participants, record.seed, row, limit).wins(_value(ad_then), values)
    except DamagedRecordError:
        return "damaged"
    except WorkLimitError:
        return "too_large"


def _point(
    value: float, wins: Sequence[ExpectedWin | None], *, hide_prices: bool
) -> LandscapePoint:
    won = [win for win in wins if win]
    clicks, spend = math.fsum(win.clicks for win in won), math.fsum(win.spend for win in won)
    shown = float(f"{spend:.2g}") if hide_prices else round(spend, 9)
    return LandscapePoint(value, len(won), round(clicks, 9), shown)
