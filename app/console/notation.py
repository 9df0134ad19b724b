"""Values, rates and curves as they are typed in a form, one number or point on a line.

1.5          top: 45         0 2            top:
             side: 32        0.8 1.2        0 2
                             1.5 0          1.5 0
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from app.campaigns.validation import OFFERS
from app.core.errors import InvalidError
from app.core.text import quote

_NONE = "none"
_is_number = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII).fullmatch
_RULE = "A line has one number, or a curve’s price and gain with a space between them."


def write(value: Any) -> str:
    """A number, a curve, or a map of either by slot id."""
    if isinstance(value, Mapping):
        lines = (
            _slot_name(slot) + (":\n" if isinstance(item, list) else ": ") + (write(item) or _NONE)
            for slot, item in value.items()
        )
        return "\n".join(lines) or _NONE
    if isinstance(value, list):
        return "\n".join(f"{write(price)}  {write(utility)}" for price, utility in value)
    return "" if value is None else repr(value).removesuffix(".0")


def write_offer(fields: Mapping[str, Any]) -> str:
    return "".join(write(fields.get(name)) for name in OFFERS)


def read(text: str) -> Any:
    """What `write` wrote. A slot with `none` is left out."""
    blocks: dict[str | None, list[str]] = {}
    slot = None
    for line in filter(str.strip, re.split("[\r\n]", text)):
        name, colon, rest = line.rpartition(":")
        if colon and (slot := _read_slot_name(name)) in blocks:
            raise InvalidError.at("", f"The slot {quote(slot)} is here twice. Keep one of them.")
        blocks.setdefault(slot, []).extend(filter(None, [rest.strip()]))
    if None not in blocks:
        by_slot = {slot: _read_block(lines) for slot, lines in blocks.items()}
        return (
            {slot: item for slot, item in by_slot.items() if item is not None} if blocks else None
        )
    if len(blocks) > 1:
        raise InvalidError.at("", "The first line has no slot. Name one, as in top: 45.")
    shared = _read_block(blocks[None])
    return {} if shared is None else shared


def read_offer(text: str) -> dict[str, Any]:
    """As the one of `value`, `utility` and `slot_utilities` that it is."""
    offer = read(text)
    if offer is None:
        raise InvalidError.at("", "Give a value or a curve.")
    if not isinstance(offer, dict):
        return {"utility" if isinstance(offer, list) else "value": offer}
    curves = [isinstance(item, list) for item in offer.values()]
    if any(curves) and not all(curves):
        raise InvalidError.at("", "Give every slot a value, or every slot a curve.")
    return {"slot_utilities" if any(curves) else "value": offer}


def read_number(text: str) -> float | None:
    if not (text := text.strip()):
        return None
    if not _is_number(text):
        cure = "Write digits with a decimal point, and no unit or separator: 1234.5."
        raise InvalidError.at("", f"{quote(text)} is not a number. {cure}")
    return float(text)


def _read_block(lines: list[str]) -> Any:
    if not lines or [line.lower() for line in lines] == [_NONE]:
        return None
    rows = [list(map(read_number, line.split())) for line in lines]
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    for line, row in zip(lines, rows, strict=True):
        if len(row) != 2:
            raise InvalidError.at("", f"{quote(line)} is not a point. {_RULE}")
    return rows


def _slot_name(slot: str) -> str:
    """In quotes where it could not be read back otherwise."""
    return slot if _read_slot_name(slot) == slot else json.dumps(slot, ensure_ascii=False)


def _read_slot_name(text: str) -> str:
    text = text.strip()
    with suppress(ValueError):
        if text.startswith('"'):
            return str(json.loads(text))
    return text
