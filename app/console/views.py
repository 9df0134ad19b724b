"""What the pages about one auction show, worked out from its record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import structs

from app.auctions.record import Record
from app.auctions.request import read_request
from app.audit.analysis import Analysis
from app.console.changes import Change
from app.console.charts import slot_chart
from app.core.errors import ClearslotError
from app.core.settings import Settings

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
    bids, wanted = analysis.request.bids, find.strip().casefold()
    rows = [row for row in _leading(analysis) if wanted in bids[row].name.casefold()]
    pages = max(1, -(-len(rows) // BIDS_ON_A_PAGE))
    page = min(page, pages)
    comparison = structs.asdict(analysis.comparison())
    return {
        "labels": analysis.request.auction.labels or {},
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
    request = before.request
    view = {"record": record, "before": before.slots, "bid_count": len(request.bids)}
    view |= {"after": None, "errors": []}
    if form is None:
        bids = sorted(
            (request.bids[row] for row in _leading(before)), key=lambda b: b.name != first
        )
        return view | {"change": Change.unchanged(request, bids[:_BIDS_ON_THE_FORM])}
    change = Change.from_form(request, form)
    try:
        edited = read_request(change.applied_to(request), settings)
        after = Analysis(edited, settings.solver_budget, record.seed)
        view |= {"after": after.slots, "reasons": after.slot_reasons()}
    except ClearslotError as error:
        view["errors"] = change.describe(request, error)
    return view | {"change": change}


def _leading(analysis: Analysis) -> list[int]:
    """Winners by slot, and then losers by how near they came to any slot's price."""
    clearing = analysis.clearing
    nearness = (clearing.market.edges.break_even / (clearing.solution.prices + 1e-9)).max(axis=1)
    winners = [bid for bid in clearing.solution.owner.tolist() if bid >= 0]
    return list(dict.fromkeys([*winners, *np.argsort(-nearness, kind="stable").tolist()]))
