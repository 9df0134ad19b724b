"""Try a change: an auction's slots and bids as a form's boxes, and those boxes as JSON again."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from msgspec import structs

from app.console import notation
from app.console.forms import optional, read_each
from app.core.errors import InvalidError
from app.core.text import quote, suggest
from clearslot.wire.auctions import Bid, Slot

Boxes = dict[str, str]

SLOT_LABELS = {
    "floor_cpm": "Floor per thousand",
    "floor_cpc": "Floor per click",
    "position_factor": "Position factor",
}
BID_LABELS = {
    "advertiser": "Advertiser",
    "ad": "Ad",
    "offer": "Value or curve",
    "pricing": "Pays",
    "max_price": "Cap",
    "min_price": "Your floor for it",
    "quality": "Quality",
    "group": "Group",
    "ctr": "Your click rate",
    "believed_ctr": "Its own click rate",
    "withdrawn": "Withdraw",
}

_BY_SLOT = ("value", "slot_utilities", "ctr", "believed_ctr")
_NUMBERS = ("max_price", "min_price", "quality")
_RATES = ("ctr", "believed_ctr")


def by_slot_id(bid: Bid, slots: Sequence[Slot]) -> dict[str, Any]:
    """A bid's fields, with its lists by slot as maps by slot id."""
    fields, names = structs.asdict(bid), [slot.name for slot in slots]
    lists = (name for name in _BY_SLOT if isinstance(fields[name], list))
    return fields | {name: dict(zip(names, fields[name], strict=True)) for name in lists}


def slot_boxes(slot: Slot) -> Boxes:
    return {name: notation.write(getattr(slot, name)) for name in SLOT_LABELS}


def bid_boxes(bid: Bid, slots: Sequence[Slot]) -> Boxes:
    """Who it is from has no box, since only its terms can be changed."""
    fields = by_slot_id(bid, slots)
    return {name: notation.write(fields[name]) for name in (*_NUMBERS, *_RATES)} | {
        "offer": notation.write_offer(fields),
        "pricing": bid.pricing,
        "group": "" if bid.group is None else str(bid.group),
        "withdrawn": "",
    }


def new_bid_boxes() -> Boxes:
    return dict.fromkeys(BID_LABELS, "") | {"pricing": "cpc"}


def typed_into(boxes: Boxes, form: Mapping[str, str], suffix: str) -> Boxes:
    """A box that the form did not send stays as it was."""
    return {name: form.get(f"{name}-{suffix}", text) for name, text in boxes.items()}


def slot_from(boxes: Boxes, slot: Slot, pointer: str) -> dict[str, Any]:
    readers = dict.fromkeys(SLOT_LABELS, notation.read_number)
    return {"id": slot.id, **read_each(boxes, readers, pointer)}


def bid_from(boxes: Boxes, bid: Bid | None, slots: Sequence[Slot], pointer: str) -> dict[str, Any]:
    """For the usual reader to validate. `bid` is None for a new one."""
    listed = partial(_listed, [slot.name for slot in slots])
    readers: dict[str, Callable[[str], Any]] = {
        "offer": lambda text: {n: listed(item) for n, item in notation.read_offer(text).items()},
        "pricing": str,
        "group": lambda text: text or None,
        **dict.fromkeys(_NUMBERS, notation.read_number),
        **dict.fromkeys(_RATES, lambda text: listed(notation.read(text))),
    }
    fields = read_each(boxes, readers, pointer)
    who = (bid.advertiser, bid.ad) if bid else (boxes["advertiser"], optional(boxes["ad"]))
    return {"advertiser": who[0], "ad": who[1], **fields.pop("offer"), **fields}


def _listed(names: list[str], item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    for name in item:
        if name not in names:
            raise InvalidError.at("", f"No slot is named {quote(name)}. {suggest(name, names)}")
    return [item.get(name) for name in names]
