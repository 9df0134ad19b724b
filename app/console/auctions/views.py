"""What the page of one auction shows, worked out from its record."""

from typing import Any, NamedTuple

from msgspec import structs

from app.auctions.ad_table import CachedAd
from app.auctions.participants import Participant, Participants
from app.auctions.record import bid_pointer
from app.console.auctions.changes import by_slot_id
from app.console.auctions.slot_charts import is_weighted, slot_charts
from app.explain.explanation import Analysis
from clearslot.wire.auctions import Bid
from engine.ads import bids_by_nearness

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
    participants, wanted = analysis.participants, find.strip().casefold()
    names = [f"{bid.source.name}\n{bid.source.ad or ''}".casefold() for bid in analysis.bids]
    rows = [row for row in bids_by_nearness(analysis.clearing) if wanted in names[row]]
    pages = max(1, -(-len(rows) // _BIDS_ON_A_PAGE))
    page = min(page, pages)
    shown = rows[(page - 1) * _BIDS_ON_A_PAGE : page * _BIDS_ON_A_PAGE]
    comparison = structs.asdict(analysis.comparison())
    return {
        "labels": participants.request.labels,
        "bid_count": len(names),
        "slots": analysis.slots,
        "terms": participants.request.slots,
        "slot_reasons": analysis.slot_reasons(),
        "charts": slot_charts(analysis),
        "weighted": is_weighted(analysis),
        "bids": list(
            zip(
                analysis.bid_reasons(shown),
                [_sent(analysis.bids[n], n) for n in shown],
                strict=True,
            )
        ),
        "left_out": _left_out(participants),
        "found": len(rows),
        "find": find,
        "page": page,
        "pages": pages,
        "mechanisms": [(title, comparison[name]) for name, title in _MECHANISMS.items()],
    }


def _sent(participant: Participant, number: int) -> Sent:
    source = participant.source
    return Sent(
        number,
        by_slot_id(participant.stated_bid(), participant.slots),
        None if source.campaign is None else str(source.campaign),
        source.version if isinstance(source, CachedAd) else None,
        participant.pace,
        participant.budget_cap,
    )


def _left_out(participants: Participants) -> dict[str, LeftOut]:
    inline = {bid_pointer(index): bid for index, bid in participants.request.campaign_bids}
    return {
        reason: LeftOut(
            len(names),
            [name for name in names[:_MOST_EXCLUDED] if name not in inline],
            [inline[name] for name in names[:_MOST_EXCLUDED] if name in inline],
        )
        for reason, names in (participants.excluded or {}).items()
    }
