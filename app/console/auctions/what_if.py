"""The Try a change page: solves a copy of an auction with edited bids and the same seed."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from app.auctions.participants import participants_of
from app.auctions.record import Record
from app.auctions.request import read_request
from app.console import forms
from app.console.auctions.views import by_slot_id, slot_charts
from app.console.charts import Plot, offer_chart
from app.console.forms import FormValues, field_of, optional, parse_fields, submitted
from app.core.errors import ClearslotError, InvalidError
from app.core.settings import Settings
from app.core.text import quote, suggest
from app.explain.explanation import Analysis
from clearslot.wire.auctions import Bid, Slot, SlotResult
from clearslot.wire.audits import SlotReason
from clearslot.wire.problems import Fault
from engine.ads import ENGINE_VERSION, FULL_PACE, TERM_PACE, bids_by_nearness

_BIDS_ON_THE_FORM = 12

SLOT_LABELS = {
    "floor_cpm": "Floor CPM",
    "floor_cpc": "Floor CPC",
    "position_factor": "Position factor",
}
BID_LABELS = {
    "advertiser": "Advertiser",
    "ad": "Ad",
    "offer": "Bid",
    "pricing": "Pricing",
    "max_price": "Max price",
    "min_price": "Own floor",
    "quality": "Quality",
    "group": "Group",
    "ctr": "Predicted CTR",
    "believed_ctr": "Advertiser’s CTR",
    "withdrawn": "Withdraw",
}

_NUMBERS = ("max_price", "min_price", "quality")
_AMOUNTS = ("max_price", "min_price", "floor_cpm", "floor_cpc")
_RATES = ("ctr", "believed_ctr")


class BidForm(NamedTuple):
    """The inputs for one bid."""

    row: int | None  # None for the new bid
    bid: Bid | None
    values: FormValues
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
    def takes_part(self) -> bool:
        named = self.bid or self.values["advertiser"] or self.values["offer"].strip()
        return bool(named) and not self.values["withdrawn"]

    @property
    def chart(self) -> Plot | None:
        return offer_chart(self.values["offer"], self.values["max_price"], self.values["pricing"])


class WhatIfResult(NamedTuple):
    faults: Sequence[str] = ()
    after: Sequence[SlotResult] = ()
    reasons: Sequence[SlotReason] = ()
    charts: Sequence[Plot] = ()


class WhatIf:
    """A stored auction with a form's edits.

    The bids nearest to winning are on the form, with the row `first` on top. The rest take part
    unchanged.
    """

    def __init__(
        self, record: Record, settings: Settings, first: int | None, form: Mapping[str, str]
    ) -> None:
        self._record, self._settings = record, settings
        self.before = Analysis.of_record(record, settings.solver_budget)
        self.same_engine = record.engine == ENGINE_VERSION
        participants = self.before.participants
        self.paces = [round(bid.pace * FULL_PACE) for bid in self.before.bids]
        # A budget's cap is written into its bid. A pace is not, so that a value stays a value.
        self._unpaced = [replace(bid, pace=1) for bid in self.before.bids]
        self.slots = participants.request.slots
        self.slot_values = [
            submitted(_slot_values(slot), form, f"-{place}")
            for place, slot in enumerate(self.slots)
        ]
        rows = sorted(bids_by_nearness(self.before.clearing), key=lambda row: row != first)
        self.others = rows[_BIDS_ON_THE_FORM:]
        self.bid_forms = [self._bid_form(row, form) for row in (*rows[:_BIDS_ON_THE_FORM], None)]
        self._taking_part = [bid_form for bid_form in self.bid_forms if bid_form.takes_part]

    def result(self) -> WhatIfResult:
        unreadable: list[Fault] = []
        broken: list[Fault] = []
        try:
            after = self._solve(self._body(unreadable))
            if not unreadable:
                return WhatIfResult((), after.slots, after.slot_reasons(), slot_charts(after))
        except ClearslotError as error:
            broken = error.problem().errors
        # An input that could not be read has a stand-in, whose own faults are of no interest.
        known = {self._input_of(fault.pointer) for fault in unreadable}
        faults = unreadable + [f for f in broken if self._input_of(f.pointer) not in known]
        return WhatIfResult(list(map(self._describe_fault, faults)))

    def _bid_form(self, row: int | None, form: Mapping[str, str]) -> BidForm:
        bid = None if row is None else self._unpaced[row].resolved_bid()
        values = _bid_values(bid, self.slots) if bid else _new_bid_values()
        typed = submitted(values, form, "-new" if row is None else f"-{row}")
        return BidForm(row, bid, typed, typed != values)

    def _solve(self, body: bytes) -> Analysis:
        request = read_request(body, self._settings)
        rows = [*(bid_form.row for bid_form in self._taking_part), *self.others]
        participants = participants_of(request)
        participants.bids.terms[TERM_PACE] = [
            FULL_PACE if row is None else self.paces[row] for row in rows
        ]
        return Analysis(participants, self._settings.solver_budget, self._record.seed)

    def _body(self, faults: list[Fault]) -> bytes:
        """Write the edited request, and add to `faults` the inputs that cannot be read."""
        slots = [
            _slot_json(values, slot, f"/slots/{place}", faults)
            for place, (slot, values) in enumerate(zip(self.slots, self.slot_values, strict=True))
        ]
        bids = [
            json.dumps(_bid_json(bid_form, self.slots, f"/bids/{n}", faults)).encode()
            for n, bid_form in enumerate(self._taking_part)
        ]
        bids += (msgspec.json.encode(self._unpaced[row].resolved_bid()) for row in self.others)
        return b'{"slots":%b,"bids":[%b]}' % (json.dumps(slots).encode(), b",".join(bids))

    def _describe_fault(self, fault: Fault) -> str:
        detail = re.sub(r" from /bids/\d+", "", fault.detail)
        return ": ".join(filter(None, (self._input_of(fault.pointer), detail)))

    def _input_of(self, pointer: str) -> str:
        """Name an input by the form's labels, in place of its JSON Pointer."""
        if not (found := re.fullmatch(r"/(bids|slots)/(\d+)(.*)", pointer)):
            return ""
        place, field = int(found[2]), field_of(found[3])
        if found[1] == "slots":
            owner, label = self.slots[place].name, SLOT_LABELS.get(field, "")
        else:  # only the new bid can clash with one that is not on the form
            bid_form = (
                self._taking_part[place] if place < len(self._taking_part) else self.bid_forms[-1]
            )
            owner, label = bid_form.title, BID_LABELS.get(field, "")
        return ", ".join(filter(None, (owner, label)))


def _input_text(name: str, value: Any) -> str:
    return forms.format_amount(value) if name in _AMOUNTS else forms.format_value(value)


def _slot_values(slot: Slot) -> FormValues:
    return {name: _input_text(name, getattr(slot, name)) for name in SLOT_LABELS}


def _bid_values(bid: Bid, slots: Sequence[Slot]) -> FormValues:
    """Convert a bid's terms to the text of its inputs. Its advertiser and ad cannot be edited."""
    fields = by_slot_id(bid, slots)
    return {name: _input_text(name, fields[name]) for name in (*_NUMBERS, *_RATES)} | {
        "offer": forms.format_offer(fields),
        "pricing": bid.pricing,
        "group": "" if bid.group is None else str(bid.group),
        "withdrawn": "",
    }


def _new_bid_values() -> FormValues:
    return dict.fromkeys(BID_LABELS, "") | {"pricing": "cpc"}


def _parse_readable(
    values: FormValues,
    readers: Mapping[str, Callable[[str], Any]],
    pointer: str,
    faults: list[Fault],
) -> dict[str, Any]:
    """Parse the inputs. Each that fails gets a fault and a stand-in, so that checking can go on."""
    try:
        return parse_fields(values, readers, pointer)
    except InvalidError as error:
        faults += error.faults
        failed = (fault.pointer.rpartition("/")[2] for fault in error.faults)
        return parse_fields(values | {n: "1" if n == "offer" else "" for n in failed}, readers)


def _slot_json(values: FormValues, slot: Slot, pointer: str, faults: list[Fault]) -> dict[str, Any]:
    readers = dict.fromkeys(SLOT_LABELS, forms.parse_number)
    return {"id": slot.id, **_parse_readable(values, readers, pointer, faults)}


def _bid_json(
    bid_form: BidForm, slots: Sequence[Slot], pointer: str, faults: list[Fault]
) -> dict[str, Any]:
    """Convert a bid's inputs to its fields in a request."""
    values, bid = bid_form.values, bid_form.bid
    listed = partial(_in_slot_order, [slot.name for slot in slots])
    readers: dict[str, Callable[[str], Any]] = {
        "offer": lambda text: {n: listed(item) for n, item in forms.parse_offer(text).items()},
        "pricing": str,
        "group": lambda text: text or None,
        **dict.fromkeys(_NUMBERS, forms.parse_number),
        **dict.fromkeys(_RATES, lambda text: listed(forms.parse_value(text))),
    }
    fields = _parse_readable(values, readers, pointer, faults)
    who = (bid.advertiser, bid.ad) if bid else (values["advertiser"], optional(values["ad"]))
    return {"advertiser": who[0], "ad": who[1], **fields.pop("offer"), **fields}


def _in_slot_order(names: list[str], item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    for name in item:
        if name not in names:
            raise InvalidError.at("", f"No slot is named {quote(name)}. {suggest(name, names)}")
    return [item.get(name) for name in names]
