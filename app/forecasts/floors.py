"""Revenue against the floor. Honest bids do not move with a floor, so none has to be guessed."""

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean, stdev

from app.core.clock import Period
from app.core.errors import DamagedRecordError, OverBudgetError
from app.forecasts import sentences
from app.forecasts.allowance import Allowance
from app.forecasts.reading import Label, Reader
from app.forecasts.sampling import draw
from app.forecasts.trials import Seller, Trial, Yield
from app.forecasts.worth import round_amounts
from app.storage.database import LONG_SECONDS, Database
from clearslot.wire.fields import LARGEST_AMOUNT, Pricing
from clearslot.wire.forecasts import FloorCurve, FloorPoint
from engine.ads import Clearing

_MOST_STEPS = 20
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
    curve.note = sentences.about_sample(curve)
    return curve


def _read(database: Database, ids: Sequence[str], sell: Seller) -> tuple[list[Trial], int]:
    """As many auctions as there will be time to sweep, and how many had to be left out."""
    allowance, trials, left_out = Allowance(), [], 0
    reader = Reader(database, allowance)
    for record in reader.records(ids):
        try:
            trial = Trial(reader.with_contents(record), allowance, sell)
            allowance.spend(_MOST_STEPS // 2 * allowance.used_by_auction)  # that was two solves
            trials.append(trial)
        except (DamagedRecordError, OverBudgetError):
            left_out += 1
    return trials, left_out


def _usual_pricing(trials: Sequence[Trial]) -> Pricing:
    per_click = sum(len(trial.limits("cpc")) for trial in trials)
    return "cpc" if 2 * per_click >= sum(len(trial.limits("cpm")) for trial in trials) else "cpm"


def _floors_to_try(trials: Sequence[Trial], pricing: Pricing) -> list[float]:
    limits = sorted(limit for trial in trials for limit in trial.limits(pricing))
    top = limits[int(_COVERED * len(limits))] if limits else 0
    return round_amounts(min(top, LARGEST_AMOUNT), _MOST_STEPS)


def _sweep(
    trials: Sequence[Trial], pricing: Pricing, floors: Sequence[float]
) -> tuple[tuple[list[_Row], list[_Row]], int]:
    """The two halves, and how many auctions proved too hard under some floor."""
    halves: tuple[list[_Row], list[_Row]] = [], []
    allowance, left_out = Allowance(), 0
    for place, trial in enumerate(trials):
        if allowance.is_spent:
            break
        allowance.next_auction()
        try:
            row = [trial.under(pricing, floor, allowance) for floor in floors]
            halves[place % 2].append([*row, trial.as_run])
        except OverBudgetError:
            left_out += 1
    return halves, left_out


def _point(floor: float | None, rows: Sequence[_Row], at: int) -> FloorPoint:
    revenues, gains, sold, slots = zip(*(row[at] for row in rows), strict=True)
    figures = fmean(revenues), sum(sold) / (sum(slots) or 1), max(fmean(gains), 0.0)
    return FloorPoint(floor, *(round(figure, 6) for figure in figures))


def _margin(changes: Sequence[float]) -> float | None:
    return round(2 * stdev(changes) / math.sqrt(len(changes)), 6) if len(changes) > 1 else None
