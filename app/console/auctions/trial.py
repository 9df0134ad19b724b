"""Try a change: solving a copy of an auction with what was typed, under the same lottery."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from app.auctions.participants import participants_of
from app.auctions.record import Record
from app.auctions.request import read_request
from app.console.auctions import changes
from app.console.auctions.changes import BID_LABELS, SLOT_LABELS, Boxes
from app.console.auctions.slot_charts import slot_charts
from app.console.charts import Plot
from app.console.forms import field_of
from app.console.offer_charts import offer_chart
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.explain.explanation import Analysis
from clearslot.wire.auctions import Bid, SlotResult
from clearslot.wire.audits import SlotReason
from engine.ads import ENGINE_VERSION, FULL_PACE, TERM_PACE, bids_by_nearness

_BIDS_ON_THE_FORM = 12


class Panel(NamedTuple):
    """One bid on the form."""

    row: int | None  # None for the new bid
    bid: Bid | None
    boxes: Boxes
    edited: bool

    @property
    def suffix(self) -> str:
        return "new" if self.row is None else str(self.row)

    @property
    def title(self) -> str:
        if self.bid is None:
            return "A new bid"
        return self.bid.name + (f" ({self.bid.ad[:60]})" if self.bid.ad else "")

    @property
    def stands(self) -> bool:
        named = self.bid or self.boxes["advertiser"] or self.boxes["offer"].strip()
        return bool(named) and not self.boxes["withdrawn"]

    @property
    def chart(self) -> Plot | None:
        return offer_chart(self.boxes["offer"], self.boxes["max_price"], self.boxes["pricing"])


class Result(NamedTuple):
    faults: Sequence[str] = ()
    after: Sequence[SlotResult] = ()
    reasons: Sequence[SlotReason] = ()
    charts: Sequence[Plot] = ()


class Trial:
    """The leading bids are on the form, with `first` on top. The rest take part unchanged."""

    def __init__(
        self, record: Record, settings: Settings, first: int | None, form: Mapping[str, str]
    ) -> None:
        self._record, self._settings = record, settings
        self.before = Analysis.of_record(record, settings.solver_budget)
        self.same_rules = record.engine == ENGINE_VERSION
        participants = self.before.participants
        self.paces = [round(bid.pace * FULL_PACE) for bid in self.before.bids]
        # A budget's cap is written into its bid. A pace is not, so that a value stays a value.
        self._unpaced = [replace(bid, pace=1) for bid in self.before.bids]
        self.slots = participants.request.slots
        self.slot_boxes = [
            changes.typed_into(changes.slot_boxes(slot), form, str(place))
            for place, slot in enumerate(self.slots)
        ]
        rows = sorted(bids_by_nearness(self.before.clearing), key=lambda row: row != first)
        self.others = rows[_BIDS_ON_THE_FORM:]
        self.panels = [self._panel(row, form) for row in (*rows[:_BIDS_ON_THE_FORM], None)]
        self._standing = [panel for panel in self.panels if panel.stands]

    def result(self) -> Result:
        try:
            after = self._solve()
            return Result((), after.slots, after.slot_reasons(), slot_charts(after))
        except ClearslotError as error:
            return Result([self._placed(f.pointer, f.detail) for f in error.problem().errors])

    def _panel(self, row: int | None, form: Mapping[str, str]) -> Panel:
        bid = None if row is None else self._unpaced[row].resolved_bid()
        boxes = changes.bid_boxes(bid, self.slots) if bid else changes.new_bid_boxes()
        typed = changes.typed_into(boxes, form, "new" if row is None else str(row))
        return Panel(row, bid, typed, typed != boxes)

    def _solve(self) -> Analysis:
        request = read_request(self._body(), self._settings)
        rows = [*(panel.row for panel in self._standing), *self.others]
        participants = participants_of(request)
        participants.bids.terms[TERM_PACE] = [
            FULL_PACE if row is None else self.paces[row] for row in rows
        ]
        return Analysis(participants, self._settings.solver_budget, self._record.seed)

    def _body(self) -> bytes:
        slots = [
            changes.slot_from(boxes, slot, f"/slots/{place}")
            for place, (slot, boxes) in enumerate(zip(self.slots, self.slot_boxes, strict=True))
        ]
        bids = [
            json.dumps(changes.bid_from(panel.boxes, panel.bid, self.slots, f"/bids/{n}")).encode()
            for n, panel in enumerate(self._standing)
        ]
        bids += (msgspec.json.encode(self._unpaced[row].resolved_bid()) for row in self.others)
        return b'{"slots":%b,"bids":[%b]}' % (json.dumps(slots).encode(), b",".join(bids))

    def _placed(self, pointer: str, detail: str) -> str:
        """A fault, by the form's words and not by its pointer."""
        detail = re.sub(r" from /bids/\d+", "", detail)
        if not (found := re.fullmatch(r"/(bids|slots)/(\d+)(.*)", pointer)):
            return detail
        place, field = int(found[2]), field_of(found[3])
        if found[1] == "slots":
            owner, label = self.slots[place].name, SLOT_LABELS.get(field, "")
        else:  # only the new bid can clash with one that is not on the form
            panel = self._standing[place] if place < len(self._standing) else self.panels[-1]
            owner, label = panel.title, BID_LABELS.get(field, "")
        return f"{', '.join(filter(None, (owner, label.lower())))}: {detail}"
