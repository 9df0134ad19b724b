"""What the page of one auction shows, worked out from its record."""

from typing import Any, NamedTuple

from msgspec import structs

from app.auctions.resolution import NO_CAP, bid_pointer
from app.auctions.resolved import unpaced_bid
from app.auctions.roster import Roster
from app.auctions.stored_ads import CachedAd
from app.console.auctions.changes import by_slot_id
from app.console.auctions.slot_charts import is_weighted, slot_charts
from app.explain.explanation import Analysis
from clearslot.wire.auctions import Bid
from engine.ads import FULL_PACE, MICROS, bids_by_nearness

_BIDS_ON_A_PAGE = 25
_MOST_EXCLUDED = 50  # named for each reason

_MECHANISMS = {
    "lowest": "Clearslot",
    "highest": "Highest equilibrium",
    "vcg": "VCG",
    "gsp": "GSP",
    "first_price": "First price",
}


class Sent(NamedTuple):
    """A bid as it was sent or stored, and what its campaign did to it."""

    row: int
    bid: dict[str, Any]  # with maps by slot id, as an ad has them
    campaign: str | None
    version: int | None  # of a stored ad
    pace: float
    budget_cap: float | None


class LeftOut(NamedTuple):
    total: int
    ads: list[str]
    bids: list[Bid]


def auction_view(analysis: Analysis, find: str, page: int) -> dict[str, Any]:
    roster, wanted = analysis.roster, find.strip().casefold()
    names = [f"{bid.name}\n{bid.ad or ''}".casefold() for bid in roster.entrants]
    rows = [row for row in bids_by_nearness(analysis.clearing) if wanted in names[row]]
    pages = max(1, -(-len(rows) // _BIDS_ON_A_PAGE))
    page = min(page, pages)
    shown = rows[(page - 1) * _BIDS_ON_A_PAGE : page * _BIDS_ON_A_PAGE]
    comparison = structs.asdict(analysis.comparison())
    return {
        "labels": roster.request.labels,
        "bid_count": len(names),
        "slots": analysis.slots,
        "terms": roster.request.slots,
        "slot_reasons": analysis.slot_reasons(),
        "charts": slot_charts(analysis),
        "weighted": is_weighted(analysis),
        "bids": list(
            zip(analysis.bid_reasons(shown), [_sent(roster, n) for n in shown], strict=True)
        ),
        "left_out": _left_out(roster),
        "found": len(rows),
        "find": find,
        "page": page,
        "pages": pages,
        "mechanisms": [(title, comparison[name]) for name, title in _MECHANISMS.items()],
    }


def _sent(roster: Roster, row: int) -> Sent:
    entrant, lineup = roster.entrants[row], roster.lineup
    cap = lineup.budget_caps[row] if lineup.budget_caps else NO_CAP
    return Sent(
        row,
        by_slot_id(unpaced_bid(roster, row), roster.request.slots),
        None if entrant.campaign is None else str(entrant.campaign),
        entrant.version if isinstance(entrant, CachedAd) else None,
        lineup.paces[row] / FULL_PACE if lineup.paces else 1,
        None if cap == NO_CAP else cap / MICROS,
    )


def _left_out(roster: Roster) -> dict[str, LeftOut]:
    inline = {bid_pointer(index): bid for index, bid in roster.request.campaign_bids}
    return {
        reason: LeftOut(
            len(names),
            [name for name in names[:_MOST_EXCLUDED] if name not in inline],
            [inline[name] for name in names[:_MOST_EXCLUDED] if name in inline],
        )
        for reason, names in (roster.resolution.excluded if roster.resolution else {}).items()
    }
