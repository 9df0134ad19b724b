"""Answers "why is my ad not showing?" by trying the search now, with the ad as a candidate."""

import math
from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection

from app.auctions.ad_cache import AdCache
from app.auctions.clearing import new_participants
from app.auctions.eligibility import EligibleAds
from app.auctions.request import LONGEST_QUERY, AuctionRequest
from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.keywords import parse_keyword
from app.campaigns.models import AdContent, PlacementContent, read_ad
from app.core.money import UNITS, amount
from app.core.text import quote
from app.explain.explanation import Analysis
from app.forecasts.curves import curve_on, highest_value
from app.forecasts.landscape import ValueForecaster
from app.forecasts.sampling import ForecastLimit
from app.listings.index import keyword_matches
from app.listings.tokenizer import Tokenizer
from app.web.worker import BoundedExecutor, Worker
from clearslot.wire.auctions import Bid
from clearslot.wire.campaigns import CampaignProgress
from clearslot.wire.fields import LARGEST_AMOUNT
from clearslot.wire.forecasts import Diagnosis
from engine.ads import MICROS, TERM_RATE, WorkLimit

_SEED = 0  # so that asking twice gives one answer
_TIED = "It ties with other ads, so a lottery decides each time whether it shows."
_MOST_LISTED = 5  # keywords in a sentence


class TrialSearch(NamedTuple):
    """The search to try. The ad's own product is taken to be among its `products`."""

    placement: str
    query: str | None = None
    category: str | None = None


async def diagnose(
    worker: Worker, executor: BoundedExecutor, name: str, search: TrialSearch, *, hide_prices: bool
) -> Diagnosis:
    """Tries a search now, storing nothing, and says whether an ad would show and why.

    `hide_prices` is for a reader who may not see bids, which an exact price gives away.
    """
    ad, campaign = await worker.read(partial(_ad_and_campaign, name=name))
    auction = {
        "placement": search.placement,
        "query": search.query,
        "products": [ad.product] if ad.product else [],
        "categories": [search.category] if search.category else [],
        "candidates": {"ads": [name]},
        "seed": _SEED,
    }
    ads = worker.component(AdCache)
    request = await ads.read(msgspec.json.encode(auction))
    eligible, placement = await ads.load(request), request.placement
    assert placement is not None
    answer = partial(Diagnosis, name, placement.id, ctr=eligible.terms.item(TERM_RATE, 0))
    exclusion = next(iter(eligible.resolution.excluded), None)
    if exclusion and exclusion != "not_targeted":
        return answer(exclusion, _why_excluded(ad, campaign, placement), winning_value=None)
    why_not = partial(_why_not_targeted, ad, placement, search, ads.table.tokenizer)
    if detail := await executor.run(why_not):
        return answer("not_targeted", detail, winning_value=None)
    if exclusion:
        return answer(exclusion, "It was changed a moment ago. Ask again.", winning_value=None)
    steps = worker.settings.solver_budget
    work = partial(_try_auction, request, eligible, steps, campaign, hide_prices=hide_prices)
    reason, detail, least = await executor.run(work)
    return answer(reason, detail, winning_value=least)


async def learned_rate(worker: Worker, name: str, placement: str) -> float:
    """The click rate that an auction would use for an ad now, at a position factor of 1."""
    ads, auction = (
        worker.component(AdCache),
        {"placement": placement, "candidates": {"ads": [name]}},
    )
    eligible = await ads.load(await ads.read(msgspec.json.encode(auction)))
    return float(eligible.terms.item(TERM_RATE, 0))


def _ad_and_campaign(connection: Connection, name: str) -> tuple[AdContent, CampaignProgress]:
    ad = read_ad(store.fetch(connection, "ad", name).content)
    return ad, with_progress(connection, [store.fetch(connection, "campaign", ad.campaign)])[0]


def _why_excluded(ad: AdContent, campaign: CampaignProgress, placement: PlacementContent) -> str:
    """Says why the auction left the ad out, for any reason other than its targeting."""
    if ad.status == "paused":
        return "The ad is paused."
    if campaign.state == "serving" and campaign.currency != placement.currency:
        return f"It bids in {campaign.currency}, and the placement sells in {placement.currency}."
    if campaign.state == "serving":
        return "It or its campaign was changed a moment ago. Ask again."
    return f"Its campaign, {campaign.id}, is not serving. {campaign.held_back}"


def _why_not_targeted(
    ad: AdContent, placement: PlacementContent, search: TrialSearch, tokenizer: Tokenizer
) -> str | None:
    """Says why the search would not find the ad, or returns None if it would."""
    if ad.pricing not in placement.pricing:
        return f"It is a {ad.pricing} ad, and the placement is not sold to those."
    if ad.placements and placement.id not in ad.placements:
        return f"It may show only on {_listed(ad.placements)}."
    query, positive = (search.query or "")[:LONGEST_QUERY], []
    for keyword in ad.keywords or ():
        if not parse_keyword(keyword).is_negative:
            positive.append(keyword)
        elif keyword_matches(keyword, query, tokenizer):
            return f"Its negative keyword {keyword} matches the query."
    if positive:
        if any(keyword_matches(keyword, query, tokenizer) for keyword in positive):
            return None
        return f"None of its keywords matches the query {quote(query)}. It has {_listed(positive)}."
    if ad.product or search.category in (ad.categories or ()):
        return None
    if ad.categories:
        return f"It is found only in its categories: {_listed(ad.categories)}."
    return "It has no keywords, product or categories, so no search finds it."


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return " | ".join(names[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _try_auction(
    request: AuctionRequest,
    eligible: EligibleAds,
    steps: int,
    campaign: CampaignProgress,
    *,
    hide_prices: bool,
) -> tuple[str, str, float | None]:
    """Returns the reason, its sentence, and the least value that would win. The ad is in row 0."""
    participants, _ = new_participants(request, eligible, WorkLimit(steps))
    analysis, own = Analysis(participants, steps, _SEED), participants.at(0)
    number, unit = analysis.clearing.rows.index(0), UNITS[own.source.pricing]
    if not any(curve_on(own.stated_bid(), slot) for slot in range(len(request.slots))):
        return "not_targeted", "It bids on none of this placement's slots.", None
    value = highest_value(own.stated_bid(), len(request.slots))
    least = _least_value(ValueForecaster(participants, _SEED, 0, ForecastLimit()), value)
    if least and hide_prices:
        step = 10 ** (math.floor(math.log10(least)) - 1)
        least = round(math.ceil(round(least / step, 6)) * step, 6)

    outcome, held = analysis.outcomes[number], analysis.explainer.slot_of(number)
    if held is not None and (winner := (slot := analysis.slots[held]).winner):
        if outcome == "won":
            price = "" if hide_prices else f" at {amount(winner.price)} {unit}"
            is_tied = "lost_tie" in analysis.outcomes and not analysis.sales[held].utility
            return "wins", f"It wins slot {slot.id}{price}." + f" {_TIED}" * is_tied, least
        reason = "passed_over"
        detail = f"Its advertiser wins one slot at most, and gains more from {winner.ad}."
    elif outcome == "below_floor":
        reason, detail = "under_floor", _floor_sentence(request, own.stated_bid())
    elif outcome == "ineligible":
        return "not_targeted", "It believes that it gets no clicks on this placement's slots.", None
    else:
        reason, detail = "outbid", "Other advertisers' ads earn more in every slot that it bids on."
        if outcome == "lost_tie":
            detail = _TIED
    if least is None:
        cap = own.resolved_bid().max_price
        advice = "No value would win" + (
            f" within its cap of {amount(cap)} {unit}." if cap else "."
        )
    elif own.pace < 1:  # the value that would make up for a low pace is no advice
        at_full_pace = amount(round(least * own.pace, 6))
        advice = f"Its value is {amount(value)} {unit}, and at full pace {at_full_pace} would win."
    else:
        advice = f"Its value is {amount(value)} {unit}, and {amount(least)} would win."
    return reason, " ".join(filter(None, (detail, advice, campaign.held_back))), least


def _floor_sentence(request: AuctionRequest, bid: Bid) -> str:
    """Names the lowest floor that holds the bid, in the bid's own unit."""
    floors, rate = [], bid.ctr if isinstance(bid.ctr, float) else 0
    for place, slot in enumerate(request.slots):
        per_thousand = 1000 * rate * slot.factor if bid.pricing == "cpc" else 1
        if per_thousand and curve_on(bid, place):
            own = (slot.floor_cpc or 0) if bid.pricing == "cpc" else 0
            floors.append(max(own, bid.min_price or 0, slot.floor / per_thousand))
    floor = f"{amount(round(min(floors), 6))} {UNITS[bid.pricing]}"
    return f"It bids under the floor of every slot. The lowest is {floor}."


def _least_value(forecaster: ValueForecaster, value: float) -> float | None:
    """Finds by halving the least value, to a micro, with which the ad wins some slot."""

    def wins(micros: int) -> bool:
        return forecaster.wins(value, [micros / MICROS])[0] is not None

    values = range(1, LARGEST_AMOUNT * MICROS + 1)  # a curve cannot be scaled to 0
    return values[bisect_left(values, True, key=wins)] / MICROS if wins(values[-1]) else None
