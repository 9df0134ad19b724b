"""Try a change: a stored auction as form fields, and the edited fields as a new auction."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec

from app.auctions.rules import NEEDS_ONE_OFFER
from app.core.errors import ClearslotError
from clearslot.wire.auctions import Auction, Bid

_OFFER_FIELDS = ("value", "utility", "slot_utilities")
_FIELD_NAMES = {
    **dict.fromkeys(_OFFER_FIELDS, "value or curve"),
    "advertiser": "name",
    "max_price": "cap",
    "ctr": "click rate",
    "believed_ctr": "its own click rate",
}


class BidFields(NamedTuple):
    """One bid as the form shows it."""

    advertiser: str = ""
    pricing: str = "cpc"
    offer: str = ""
    max_price: str = ""
    ctr: str = ""
    believed_ctr: str = ""
    withdrawn: str = ""


class Change(NamedTuple):
    floors: list[str]
    bids: list[BidFields]  # the last is for a new bid

    @classmethod
    def unchanged(cls, request: Auction, bids: Iterable[Bid]) -> "Change":
        fields = [
            BidFields(
                bid.name,
                bid.pricing,
                "".join(_to_text(getattr(bid, name)) for name in _OFFER_FIELDS),
                *map(_to_text, (bid.max_price, bid.ctr, bid.believed_ctr)),
            )
            for bid in bids
        ]
        return cls([_to_text(slot.floor) for slot in request.slots], [*fields, BidFields()])

    @classmethod
    def from_form(cls, request: Auction, form: Mapping[str, str]) -> "Change":
        bids: list[BidFields] = []
        while f"advertiser-{len(bids)}" in form:
            bids.append(BidFields(*(form.get(f"{n}-{len(bids)}", "") for n in BidFields._fields)))
        floors = [form.get(f"floor-{n}", _to_text(s.floor)) for n, s in enumerate(request.slots)]
        return cls(floors, bids or [BidFields()])

    def applied_to(self, request: Auction) -> bytes:
        """The edited auction, for the usual reader to validate. Other bids stay as sent."""
        slots = msgspec.to_builtins(request.slots)
        for slot, floor in zip(slots, self.floors, strict=True):
            slot["floor_cpm"] = _from_text(floor)
        edited = {fields.advertiser for fields in self.bids[:-1]}
        others = msgspec.json.encode([bid for bid in request.bids or () if bid.name not in edited])
        bids = [json.dumps(_bid(fields)).encode() for fields in self._standing()]
        joined = b",".join(filter(None, [*bids, others[1:-1]]))
        return b'{"slots":%b,"bids":[%b]}' % (json.dumps(slots).encode(), joined)

    def describe(self, request: Auction, error: ClearslotError) -> list[str]:
        """An error's faults, placed by the form's words and not by pointers."""
        standing, messages = self._standing(), []
        for fault in error.problem().errors:
            place = ""
            if found := re.match(r"/(bids|slots)/(\d+)/?(\w*)", fault.pointer):
                index, field = int(found[2]), _FIELD_NAMES.get(found[3], "")
                if found[1] == "slots":
                    place = f"Floor of {request.slots[index].name}: "
                else:
                    name = standing[index].advertiser if index < len(standing) else ""
                    place = ", ".join(filter(None, (name or "New bid", field))) + ": "
            detail = re.sub(r" from /bids/\d+", "", fault.detail)
            messages.append(
                place + detail.replace(NEEDS_ONE_OFFER, "A bid needs a value or a curve.")
            )
        return messages

    def _standing(self) -> list[BidFields]:
        return [f for f in self.bids if (f.advertiser or f.offer) and not f.withdrawn]


def _bid(fields: BidFields) -> dict[str, Any]:
    offer = inner = _from_text(fields.offer)
    depth = 0  # a number or a list of them is a value, a list of pairs a curve, and so on
    while isinstance(inner, list):
        inner, depth = next((item for item in inner if item is not None), None), depth + 1
    return {
        "advertiser": fields.advertiser,
        "pricing": fields.pricing,
        _OFFER_FIELDS[min(max(depth - 1, 0), 2)]: offer,
        **{
            name: _from_text(getattr(fields, name)) for name in ("max_price", "ctr", "believed_ctr")
        },
    }


def _to_text(value: Any) -> str:
    return "" if value is None else re.sub(r"\.0\b", "", json.dumps(value))


def _from_text(text: str) -> Any:
    """What is not JSON stays text, for the reader to refuse in its own words."""
    try:
        return json.loads(text) if text.strip() else None
    except (ValueError, RecursionError):
        return text
