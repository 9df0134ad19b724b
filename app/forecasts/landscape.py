"""An ad's wins, clicks and spend at a range of values, over the latest auctions that it was in."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

from sqlalchemy import Connection

from app.auctions.record import Record
from app.auctions.resolution import read_resolution
from app.auctions.stored_ads import StoredAd, as_bid
from app.campaigns import queries as catalog
from app.campaigns.contents import AdContent, read_ad, read_campaign
from app.core.clock import Period
from app.core.errors import DamagedRecordError, OverBudgetError
from app.forecasts import sentences
from app.forecasts.allowance import Allowance
from app.forecasts.choices import Choices, Win
from app.forecasts.reading import intact_roster
from app.forecasts.search import Search
from app.forecasts.worth import round_amounts, value_of
from app.storage.database import Database
from clearslot.wire.auctions import Slot
from clearslot.wire.fields import LARGEST_AMOUNT
from clearslot.wire.forecasts import Landscape, LandscapePoint

MOST_COUNTED = 1000

_MOST_STEPS = 20
_REACH = 3  # times its value now
_USUAL_VALUE = {"cpc": 1.0, "cpm": 10.0}  # to lay out the range for an ad whose value is 0


def landscape_of(database: Database, name: str, period: Period, *, discreet: bool) -> Landscape:
    """`discreet` is for a reader who may not see bids, which one auction's prices give away."""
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

    shown = rows if len(rows) >= sentences.FEW or not discreet else []
    columns = zip(values, zip(*shown, strict=True), strict=False)
    points = [_point(tried, wins, discreet=discreet) for tried, wins in columns]
    counts = search.searched, len(rows), dict(excluded.most_common())
    landscape = Landscape(name, ad.pricing, currency, value, *counts, points, "")
    landscape.note = sentences.about_search(landscape, discreet=discreet)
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
    amounts = round_amounts(min(_REACH * value, LARGEST_AMOUNT), _MOST_STEPS)
    return sorted({value, *amounts} - {0})


def _wins(
    record: Record, ad: AdContent, values: Sequence[float], allowance: Allowance
) -> list[Win | None] | str:
    """By value, or else the reason that this auction does not count."""
    try:
        for reason, names in read_resolution(record).excluded.items():
            if ad.id in names:
                return reason
        roster = intact_roster(record)
        row, then = next(
            (row, read_ad(entrant.content))
            for row, entrant in enumerate(roster.entrants)
            if isinstance(entrant, StoredAd) and entrant.ad == ad.id
        )
        if then.pricing != ad.pricing:
            return "other_pricing"
        return Choices(roster, record.seed, row, allowance).wins(_value(then), values)
    except DamagedRecordError:
        return "damaged"
    except OverBudgetError:
        return "too_large"


def _point(value: float, wins: Sequence[Win | None], *, discreet: bool) -> LandscapePoint:
    won = [win for win in wins if win]
    clicks, spend = math.fsum(win.clicks for win in won), math.fsum(win.spend for win in won)
    shown = float(f"{spend:.2g}") if discreet else round(spend, 9)
    return LandscapePoint(value, len(won), round(clicks, 9), shown)
