"""What the page of one auction shows: its bids, its exclusions and a chart for each slot."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar
from zlib import crc32

from msgspec import structs

from app.auctions.ad_table import CachedAd
from app.auctions.participants import Participant, Participants
from app.auctions.record import bid_pointer
from app.console.charts import Marker, Plot, Series, plot
from app.console.formats import short
from app.console.pages import paginate
from app.explain.explanation import Analysis
from clearslot.wire.auctions import Bid, Slot
from engine.ads import bids_by_nearness, curve_points, highest_bids

_BIDS_PER_PAGE = 25
_MAX_EXCLUDED = 50  # named for each reason

_MECHANISMS = {
    "lowest": "Clearslot",
    "highest": "Highest equilibrium",
    "vcg": "VCG",
    "gsp": "GSP",
    "first_price": "First price",
}

_BY_SLOT = ("value", "slot_utilities", "ctr", "believed_ctr")

Key = TypeVar("Key")

_CURVES = 5
_COLOURS = 10
_DASHES = 6


class SubmittedBid(NamedTuple):
    """A bid as it was sent or stored, with the pace and the cap that its campaign applied."""

    row: int
    bid: dict[str, Any]  # with maps by slot id, as an ad has them
    campaign: str | None
    version: int | None  # of a stored ad
    pace: float
    budget_cap: float | None


class Excluded(NamedTuple):
    """The ads and inline bids left out for one reason: how many, and the first of them."""

    total: int
    ads: list[str]
    bids: list[Bid]


def auction_view(analysis: Analysis, find: str, page: int) -> dict[str, Any]:
    """Build the page's context, with one page of the bids whose names contain `find`."""
    participants, wanted = analysis.participants, find.strip().casefold()
    names = [f"{bid.source.name}\n{bid.source.ad or ''}".casefold() for bid in analysis.bids]
    rows = [row for row in bids_by_nearness(analysis.clearing) if wanted in names[row]]
    shown, page, pages = paginate(rows, page, _BIDS_PER_PAGE)
    submitted = [_submitted_bid(analysis.bids[row], row) for row in shown]
    comparison = structs.asdict(analysis.comparison())
    return {
        "labels": participants.request.labels,
        "search": participants.request.auction,
        "bid_count": len(names),
        "slots": analysis.slots,
        "terms": participants.request.slots,
        "slot_reasons": analysis.slot_reasons(),
        "charts": slot_charts(analysis),
        "weighted": _is_weighted(analysis),
        "bids": list(zip(analysis.bid_reasons(shown), submitted, strict=True)),
        "excluded": _excluded(participants),
        "found": len(rows),
        "find": find,
        "page": page,
        "pages": pages,
        "mechanisms": [(title, comparison[name]) for name, title in _MECHANISMS.items()],
    }


def _submitted_bid(participant: Participant, number: int) -> SubmittedBid:
    source = participant.source
    return SubmittedBid(
        number,
        by_slot_id(participant.stated_bid(), participant.slots),
        None if source.campaign is None else str(source.campaign),
        source.version if isinstance(source, CachedAd) else None,
        participant.pace,
        participant.budget_cap,
    )


def _excluded(participants: Participants) -> dict[str, Excluded]:
    inline = {bid_pointer(index): bid for index, bid in participants.request.campaign_bids}
    return {
        reason: Excluded(
            len(names),
            [name for name in names[:_MAX_EXCLUDED] if name not in inline],
            [inline[name] for name in names[:_MAX_EXCLUDED] if name in inline],
        )
        for reason, names in (participants.excluded or {}).items()
    }


def by_slot_id(bid: Bid, slots: Sequence[Slot]) -> dict[str, Any]:
    """Return a bid's fields, with each list by slot turned into a map by slot id."""
    fields, names = structs.asdict(bid), [slot.name for slot in slots]
    lists = (name for name in _BY_SLOT if isinstance(fields[name], list))
    return fields | {name: dict(zip(names, fields[name], strict=True)) for name in lists}


def _is_weighted(analysis: Analysis) -> bool:
    """True if any bid has a quality other than 1, so that scores differ from prices."""
    return any(bid.quality != 1 for bid in analysis.bids)


def slot_charts(analysis: Analysis) -> list[Plot]:
    """Plot each slot's leading bids as gain against score, which is quality × expected revenue.

    An advertiser has the same colour in every chart, and each of its ads has its own dash.
    """
    sources = [bid.source for bid in analysis.bids]
    leading = [_leading_bids(analysis, slot) for slot in range(len(analysis.slots))]
    names = [[sources[row].name for row in rows] for rows in leading]
    colours = _assign_styles(names, _COLOURS, lambda name: crc32(name.encode()))
    dashes = _assign_styles(leading, _DASHES, lambda _: 0)
    weighted = _is_weighted(analysis)
    across = "Score: quality × price per thousand" if weighted else "Price per thousand impressions"

    def chart(slot: int) -> Plot:
        sale = analysis.sales[slot]
        lines = [
            Series(
                curve_points(analysis.clearing, row, slot),
                sources[row].name,
                _legend_note(analysis, row, slot),
                f"c{colours[sources[row].name]} d{dashes[row]}" + " heavy" * (row == sale.bid),
            )
            for row in leading[slot]
        ]
        markers = _markers(analysis, slot, weighted)
        dot = None if sale.bid is None else (markers[-1].x, sale.utility)
        return plot(lines, (across, "Gain"), markers, dot)

    return list(map(chart, range(len(leading))))


def _leading_bids(analysis: Analysis, slot: int) -> list[int]:
    """List the winner, the bid that sets its price, and the next highest bids."""
    first = analysis.sales[slot].bid, analysis.explainer.chain(slot)[0][1]
    rows = dict.fromkeys((*first, *highest_bids(analysis.clearing, slot, _CURVES)))
    return [row for row in rows if row is not None][:_CURVES]


def _legend_note(analysis: Analysis, row: int, slot: int) -> str:
    held, ad = analysis.explainer.slot_of(row), analysis.bids[row].source.ad
    roles = []
    if analysis.outcomes[row] == "passed_over":
        roles.append("passed over")
    elif held is not None:
        roles.append("wins" if held == slot else f"has {analysis.slots[held].id}")
    if row == analysis.explainer.chain(slot)[0][1]:
        roles.append("sets the price")
    return " ".join(filter(None, [ad and f"({ad[:60]})", ", ".join(roles)]))


def _markers(analysis: Analysis, slot: int, weighted: bool) -> list[Marker]:
    """Mark the winner's floor as a score, which differs between bids, and then the sale."""
    sale, terms = analysis.sales[slot], analysis.participants.request.slots[slot]
    if sale.bid is None:
        shown = terms.floor and not weighted
        return [Marker(terms.floor, f"Floor {short(terms.floor)}", strong=False)] if shown else []
    quality, word = analysis.bids[sale.bid].quality, "Score" if weighted else "Price"
    # Not `sale.score`: a winner pays its own floor however far below it the market stops.
    paid = quality * sale.revenue_cpm
    if analysis.explainer.chain(slot)[0][1] is None:
        return [Marker(paid, f"{word} at floor {short(paid)}")]
    floor = quality * _floor_of(analysis, sale.bid, slot)
    below = [Marker(floor, f"Floor {short(floor)}", strong=False)] if 0 < floor < paid else []
    return [*below, Marker(paid, f"{word} {short(paid)}")]


def _floor_of(analysis: Analysis, row: int, slot: int) -> float:
    """Return the floor that applies to the winning bid, per thousand impressions."""
    bid, terms = analysis.bids[row].stated_bid(), analysis.participants.request.slots[slot]
    if bid.pricing == "cpm":
        return max(terms.floor, bid.min_price or 0)
    per_click = max(terms.floor_cpc or 0, bid.min_price or 0)
    return max(terms.floor, 1000 * (analysis.sales[slot].ctr or 0) * per_click)


def _assign_styles(
    charts: Sequence[Sequence[Key]], count: int, preferred: Callable[[Key], int]
) -> dict[Key, int]:
    """Give each key one of `count` styles: the least used in its own charts, and then in all."""
    styles: dict[Key, int] = {}
    for key in dict.fromkeys(key for chart in charts for key in chart):
        near = Counter(styles.get(other) for chart in charts if key in chart for other in chart)
        used = Counter(styles.values())
        choices = [(preferred(key) + step) % count for step in range(count)]
        styles[key] = min(choices, key=lambda style: (near[style], used[style]))
    return styles
