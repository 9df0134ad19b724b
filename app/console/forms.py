"""Reads HTML forms, and the notation in which values, rates and curves are typed into them.

The notation has one number or one point on a line, under a slot's id where slots differ:

    1.5          top: 45         0 2            top:
                 side: 32        0.8 1.2        0 2
                                 1.5 0          1.5 0
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.message import Message
from email.parser import BytesHeaderParser
from typing import Any, TypeAlias
from urllib.parse import parse_qsl

from fastapi import Request

from app.campaigns.validation import OFFERS
from app.core.errors import ClearslotError, InvalidError, MalformedError
from app.core.text import quote
from app.web.bodies import read_body
from clearslot.wire.problems import Fault

FormValues: TypeAlias = dict[str, str]  # the text in each of a form's inputs, by name

_MAX_FIELDS = 2000
_MAX_FAULTS = 10  # shown for one input
_MAX_PARTS = 20
_LONGEST_HEADERS = 8192

_NONE = "none"
_is_number = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII).fullmatch
_POINT_RULE = "A line has one number, or a curve’s price and gain with a space between them."


async def read_form(request: Request, limit: int | None = None) -> dict[str, str]:
    body = (await read_body(request, limit)).decode(errors="replace")
    try:
        fields = parse_qsl(body, keep_blank_values=True, max_num_fields=_MAX_FIELDS)
    except ValueError:
        raise MalformedError("The form has too many fields.") from None
    return {name: text.replace("\r\n", "\n") for name, text in fields}


async def read_upload(request: Request, limit: int) -> dict[str, bytes]:
    """Read a multipart form. `email` parses only the headers, as it would be slow on a file."""
    envelope = Message()
    envelope["Content-Type"] = request.headers.get("content-type", "")
    boundary = f"\r\n--{envelope.get_boundary('')}".encode(errors="replace")
    _, *parts = (b"\r\n" + await read_body(request, limit)).split(boundary, _MAX_PARTS)
    if not envelope.get_boundary() or not parts or parts.pop().rstrip() != b"--":
        raise MalformedError("The form did not arrive whole, as multipart/form-data.")
    fields = {}
    for part in parts:
        headers, _, content = part.partition(b"\r\n\r\n")
        parsed = BytesHeaderParser().parsebytes(headers[:_LONGEST_HEADERS].lstrip())
        fields[str(parsed.get_param("name", "", "content-disposition"))] = content
    return fields


def parse_fields(
    form: Mapping[str, str], parsers: Mapping[str, Callable[[str], Any]], pointer: str = ""
) -> dict[str, Any]:
    """Parse each field with its own parser, and raise one error that names all that failed."""
    values, faults = {}, []
    for name, parse in parsers.items():
        try:
            values[name] = parse(form.get(name, ""))
        except InvalidError as error:
            faults.append(Fault(f"{pointer}/{name}", error.faults[0].detail))
    if faults:
        raise InvalidError.of(faults)
    return values


def submitted(shown: FormValues, form: Mapping[str, str], suffix: str = "") -> FormValues:
    """Update the values that a form showed with those it sent, whose names end in `suffix`."""
    return {name: form.get(name + suffix, text) for name, text in shown.items()}


def optional(text: str) -> str | None:
    return text if text.strip() else None


def required(text: str) -> str:
    if not text.strip():
        raise InvalidError.at("", "This is required.")
    return text


def field_of(pointer: str) -> str:
    """Name the input that a fault's JSON Pointer refers to. Values and curves share `offer`."""
    if re.fullmatch(r"/slots/\d+/\w+", pointer):
        return pointer[1:]
    name = pointer[1:].partition("/")[0]
    return "offer" if name in OFFERS else name


def faults_by_field(error: ClearslotError) -> dict[str, str]:
    """Gather an error's messages by input. A list, such as the keywords, may have several."""
    found: dict[str, list[str]] = defaultdict(list)
    for fault in error.problem().errors:
        found[field_of(fault.pointer)].append(fault.detail)
    return {name: " ".join(dict.fromkeys(details[:_MAX_FAULTS])) for name, details in found.items()}


def all_faults(
    values: FormValues, check: Callable[[FormValues], object], stand_in: Callable[[str], str]
) -> dict[str, str]:
    """Find every input that is wrong, though `check` stops at its first stage that fails.

    It is tried again with a valid `stand_in` for each wrong input, until it finds nothing new.
    """
    faults: dict[str, str] = {}
    while True:
        try:
            check(values | {name: stand_in(name) for name in faults.keys() & values.keys()})
        except InvalidError as error:
            if (found := faults_by_field(error)).keys() - faults.keys():
                faults = found | faults
                continue
        return faults


def format_amount(value: Any) -> str:
    """Like `format_value`, for money: 1.1 is written 1.10."""
    return format_value(value, places=2)


def format_value(value: Any, places: int = 0) -> str:
    """Write a number, a curve, or a map of either by slot id, in the forms' notation."""
    if isinstance(value, Mapping):
        lines = (
            _format_slot_id(slot)
            + (":\n" if isinstance(item, list) else ": ")
            + (format_value(item, places) or _NONE)
            for slot, item in value.items()
        )
        return "\n".join(lines) or _NONE
    if isinstance(value, list):
        return "\n".join(
            f"{format_value(price)}  {format_value(utility)}" for price, utility in value
        )
    text = "" if value is None else repr(value).removesuffix(".0")
    whole, _, part = text.partition(".")
    return f"{whole}.{part.ljust(places, '0')}" if places and text and "e" not in text else text


def format_offer(fields: Mapping[str, Any]) -> str:
    """Write whichever of `value`, `utility` and `slot_utilities` a bid or an ad has."""
    return "".join(format_amount(fields.get(name)) for name in OFFERS)


def parse_value(text: str) -> Any:
    """Parse what `format_value` writes. A slot marked `none` is left out."""
    blocks: dict[str | None, list[str]] = {}
    slot = None
    for line in filter(str.strip, re.split("[\r\n]", text)):
        name, colon, rest = line.rpartition(":")
        if colon and (slot := _parse_slot_id(name)) in blocks:
            raise InvalidError.at("", f"The slot {quote(slot)} is here twice. Keep one of them.")
        blocks.setdefault(slot, []).extend(filter(None, [rest.strip()]))
    if None not in blocks:
        by_slot = {slot: _parse_block(lines) for slot, lines in blocks.items()}
        return (
            {slot: item for slot, item in by_slot.items() if item is not None} if blocks else None
        )
    if len(blocks) > 1:
        raise InvalidError.at("", "The first line has no slot. Name one, as in top: 45.")
    shared = _parse_block(blocks[None])
    return {} if shared is None else shared


def parse_offer(text: str) -> dict[str, Any]:
    """Parse a value or a curve into its field: `value`, `utility` or `slot_utilities`."""
    offer = parse_value(text)
    if offer is None:
        raise InvalidError.at("", "Give a value or a curve.")
    if not isinstance(offer, dict):
        return {"utility" if isinstance(offer, list) else "value": offer}
    curves = [isinstance(item, list) for item in offer.values()]
    if any(curves) and not all(curves):
        raise InvalidError.at("", "Give every slot a value, or every slot a curve.")
    return {"slot_utilities" if any(curves) else "value": offer}


def parse_number(text: str) -> float | None:
    if not (text := text.strip()):
        return None
    if not _is_number(text):
        advice = "Write digits with a decimal point, and no unit or separator: 1234.5."
        raise InvalidError.at("", f"{quote(text)} is not a number. {advice}")
    return float(text)


def _parse_block(lines: list[str]) -> Any:
    if not lines or [line.lower() for line in lines] == [_NONE]:
        return None
    rows = [list(map(parse_number, line.split())) for line in lines]
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    for line, row in zip(lines, rows, strict=True):
        if len(row) != 2:
            raise InvalidError.at("", f"{quote(line)} is not a point. {_POINT_RULE}")
    return rows


def _format_slot_id(slot: str) -> str:
    """Quote a slot's id if it would not be read back the same without quotes."""
    return slot if _parse_slot_id(slot) == slot else json.dumps(slot, ensure_ascii=False)


def _parse_slot_id(text: str) -> str:
    text = text.strip()
    with suppress(ValueError):
        if text.startswith('"'):
            return str(json.loads(text))
    return text
