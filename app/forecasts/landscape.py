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
from app.campaigns import store as catalog
from app.campaigns.models import AdContent, read_ad, read_campaign
from app.core.clock import Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.forecasts import notes
from app.forecasts.curves import curve_on, revalued, round_amounts, utility_at, value_of
from app.forecasts.sampling import ForecastLimit, Search
from app.storage.database import Database
from clearslot.wire.auctions import Bid, Slot
from clearslot.wire.fields import LARGEST_AMOUNT
from clearslot.wire.forecasts import Landscape, LandscapePoint
from engine.ads import MICROS, Explainer, pack_offer, with_offers

_DOUBT = 2 / MICROS  # floors and caps bend a curve within a micro of them
_PER_MENU = 100_000  # in the solver's steps
_PER_OPTION = 2000
_PER_POINT = 50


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
    """Works out what one ad would win in one auction with other values.

    Its buyer gets the slot and ad that it likes best at its menu's prices, and no bid of its own
    moves those (Theorem 2). So one solve answers for every value, apart from ties.
    """

    def __init__(
        self, participants: Participants, seed: int, row: int, allowance: ForecastLimit
    ) -> None:
        self._participants, self._seed, self._row, self._allowance = (
            participants,
            seed,
            row,
            allowance,
        )
        self._bid, clearing = (
            participants.at(row).stated_bid(),
            allowance.solve(participants, seed, screened=False),
        )
        buyers = [buyer for buyer, _ in participants.bids.names(clearing.rows)]
        own = [bid for bid, buyer in enumerate(buyers) if buyer == buyers[clearing.rows.index(row)]]
        explainer = Explainer(clearing, allowance.budget)
        allowance.spend(_PER_MENU + len(own) * len(participants.request.slots) * _PER_OPTION)
        with within_work_limit():
            self._menus = {clearing.rows[bid]: explainer.menu(bid) for bid in own}
        others = [
            option
            for other in self._menus.keys() - {row}
            for option in self._options(other, participants.at(other).stated_bid())
        ]
        least = max([0.0, *(option.least for option in others)])
        most = max([0.0, *(option.most for option in others)])
        self._otherwise = _Option(least, most, None)  # another own ad, or nothing

    def wins(self, old: float, values: Sequence[float]) -> list[Win | None]:
        """With each of `values` in place of the ad's `old` one."""
        bid, slots = self._bid, len(self._participants.request.slots)
        points = sum(len(curve or ()) for curve in bid.slot_utilities or [bid.utility])
        self._allowance.spend(len(values) * (slots * _PER_OPTION + points * _PER_POINT))
        return [self._win(revalued(bid, old, value)) for value in values]

    def _win(self, bid: Bid) -> Win | None:
        options = [self._otherwise, *self._options(self._row, bid)]
        bar = max(option.least for option in options)
        first, *rest = (option.win for option in options if option.most >= bar)
        return first if all(_same(first, win) for win in rest) else self._solved(bid)

    def _options(self, row: int, bid: Bid) -> list[_Option]:
        participant, options = self._participants.at(row), []
        caps, pace = (bid.max_price, participant.budget_cap), participant.pace
        cap = min((cap for cap in caps if cap is not None), default=math.inf)
        for place, slot in enumerate(self._participants.request.slots):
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
        bids = with_offers(self._participants.bids, {self._row: pack_offer(bid)})
        changed = self._participants._replace(bids=bids)
        for sale in self._allowance.solve(changed, self._seed).sales():
            if sale.row == self._row:
                return Win(sale.ctr or 0.0, sale.revenue_cpm / 1000)
        return None


def _on(rates: float | list[float | None] | None, slot: Slot, place: int) -> float | None:
    return rates[place] if isinstance(rates, list) else rates and rates * slot.factor


def _same(one: Win | None, other: Win | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.clicks == other.clicks and math.isclose(one.spend, other.spend)


MOST_COUNTED = 1000

_MOST_POINTS = 20
_REACH = 3  # times its value now
_USUAL_VALUE = {"cpc": 1.0, "cpm": 10.0}  # to lay out the range for an ad whose value is 0


def landscape_of(database: Database, name: str, period: Period, *, hide_prices: bool) -> Landscape:
    """`hide_prices` is for a reader who may not see bids, which one auction's prices give away."""
    ad, currency = database.read(partial(_ad_and_currency, name=name))
    value, search = _value(ad), Search(database, [name], period)
    values = _values_to_try(value or _USUAL_VALUE[ad.pricing])
    rows: list[list[Win | None]] = []
    excluded: Counter[str] = Counter()
    for record in search:
        found = _wins(record, ad, values, search.allowance)
        if isinstance(found, str):
            excluded[found] += 1
        else:
            rows.append(found)
        if len(rows) == MOST_COUNTED:
            break

    shown = rows if len(rows) >= notes.FEW or not hide_prices else []
    columns = zip(values, zip(*shown, strict=True), strict=False)
    points = [_point(tried, wins, hide_prices=hide_prices) for tried, wins in columns]
    counts = search.searched, len(rows), dict(excluded.most_common())
    landscape = Landscape(name, ad.pricing, currency, value, *counts, points, "")
    landscape.note = notes.about_search(landscape, hide_prices=hide_prices)
    return landscape


def _ad_and_currency(connection: Connection, name: str) -> tuple[AdContent, str]:
    ad = read_ad(catalog.fetch(connection, "ad", name).content)
    return ad, read_campaign(catalog.fetch(connection, "campaign", ad.campaign).content).currency


def _value(ad: AdContent) -> float:
    """Over all the slots that it names, so that it means the same on every page."""
    by_slot = ad.value if isinstance(ad.value, dict) else ad.slot_utilities
    slots = [Slot(name) for name in by_slot or ["any"]]
    return float(f"{value_of(as_bid(ad, slots, None), len(slots)):.15g}")


def _values_to_try(value: float) -> list[float]:
    amounts = round_amounts(min(_REACH * value, LARGEST_AMOUNT), _MOST_POINTS)
    return sorted({value, *amounts} - {0})


def _wins(
    record: Record, ad: AdContent, values: Sequence[float], allowance: ForecastLimit
) -> list[Win | None] | str:
    """By value, or else the reason that this auction does not count."""
    try:
        for reason, names in record.read_resolution().excluded.items():
            if ad.id in names:
                return reason
        participants = intact_participants(record)
        row, then = next(
            (row, read_ad(source.content))
            for row in participants.rows()
            if isinstance(source := participants.source(row), CachedAd) and source.ad == ad.id
        )
        if then.pricing != ad.pricing:
            return "other_pricing"
        return Choices(participants, record.seed, row, allowance).wins(_value(then), values)
    except DamagedRecordError:
        return "damaged"
    except WorkLimitError:
        return "too_large"


def _point(value: float, wins: Sequence[Win | None], *, hide_prices: bool) -> LandscapePoint:
    won = [win for win in wins if win]
    clicks, spend = math.fsum(win.clicks for win in won), math.fsum(win.spend for win in won)
    shown = float(f"{spend:.2g}") if hide_prices else round(spend, 9)
    return LandscapePoint(value, len(won), round(clicks, 9), shown)
