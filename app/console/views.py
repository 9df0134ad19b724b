"""What the pages about one auction show, worked out from its record."""

from collections.abc import Mapping
from typing import Any

from msgspec import structs

from app.auctions.record import Record
from app.auctions.request import read_request
from app.auctions.resolved import resolved_auction, resolved_bid
from app.auctions.roster import inline_roster
from app.audit.analysis import Analysis
from app.console.changes import Change
from app.console.charts import slot_chart
from app.core.errors import ClearslotError
from app.core.settings import Settings
from engine.ads import bids_by_nearness

BIDS_ON_A_PAGE = 25
_BIDS_ON_THE_FORM = 12

_MECHANISMS = {
    "lowest": "Clearslot",
    "highest": "Highest equilibrium",
    "vcg": "VCG",
    "gsp": "GSP",
    "first_price": "First price",
}


def auction_view(analysis: Analysis, find: str, page: int) -> dict[str, Any]:
    bids, wanted = analysis.roster.entrants, find.strip().casefold()
    rows = [
        row for row in bids_by_nearness(analysis.clearing) if wanted in bids[row].name.casefold()
    ]
    pages = max(1, -(-len(rows) // BIDS_ON_A_PAGE))
    page = min(page, pages)
    comparison = structs.asdict(analysis.comparison())
    return {
        "labels": analysis.roster.request.labels,
        "bid_count": len(bids),
        "slots": analysis.slots,
        "slot_reasons": analysis.slot_reasons(),
        "charts": [slot_chart(analysis, slot) for slot in range(len(analysis.slots))],
        "bids": analysis.bid_reasons(rows[(page - 1) * BIDS_ON_A_PAGE : page * BIDS_ON_A_PAGE]),
        "found": len(rows),
        "find": find,
        "page": page,
        "pages": pages,
        "mechanisms": [(title, comparison[name]) for name, title in _MECHANISMS.items()],
    }


def change_view(
    record: Record, settings: Settings, first: str | None, form: Mapping[str, str] | None
) -> dict[str, Any]:
    """The form for the leading bids, with `first` on top. Once it is sent, also what moved."""
    before = Analysis.of_record(record, settings.solver_budget)
    request = resolved_auction(before.roster, record.currency, record.seed)
    view = {"record": record, "before": before.slots, "bid_count": len(before.roster.entrants)}
    view |= {"after": None, "errors": []}
    if form is None:
        bids = sorted(
            (resolved_bid(before.roster, row) for row in bids_by_nearness(before.clearing)),
            key=lambda b: b.name != first,
        )
        return view | {"change": Change.unchanged(request, bids[:_BIDS_ON_THE_FORM])}
    change = Change.from_form(request, form)
    try:
        edited = read_request(change.applied_to(request), settings)
        after = Analysis(inline_roster(edited), settings.solver_budget, record.seed)
        view |= {"after": after.slots, "reasons": after.slot_reasons()}
    except ClearslotError as error:
        view["errors"] = change.describe(request, error)
    return view | {"change": change}
