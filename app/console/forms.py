"""Reading what a browser's form sends, and placing its faults by the form's own fields."""

from collections.abc import Callable, Mapping
from email.message import Message
from email.parser import BytesHeaderParser
from typing import Any
from urllib.parse import parse_qsl

from fastapi import Request

from app.campaigns.validation import OFFERS
from app.core.errors import ClearslotError, InvalidError, MalformedError
from app.web.bodies import read_body
from clearslot.wire.problems import Fault

_MOST_FIELDS = 2000
_MOST_PARTS = 20
_LONGEST_HEADERS = 8192


async def read_form(request: Request, limit: int | None = None) -> dict[str, str]:
    body = (await read_body(request, limit)).decode(errors="replace")
    try:
        fields = parse_qsl(body, keep_blank_values=True, max_num_fields=_MOST_FIELDS)
    except ValueError:
        raise MalformedError("The form has too many fields.") from None
    return {name: text.replace("\r\n", "\n") for name, text in fields}


async def read_upload(request: Request, limit: int) -> dict[str, bytes]:
    """A form with a file. `email` reads only the headers, since it takes a body line by line."""
    envelope = Message()
    envelope["Content-Type"] = request.headers.get("content-type", "")
    boundary = f"\r\n--{envelope.get_boundary('')}".encode(errors="replace")
    _, *parts = (b"\r\n" + await read_body(request, limit)).split(boundary, _MOST_PARTS)
    if not envelope.get_boundary() or not parts or parts.pop().rstrip() != b"--":
        raise MalformedError("The form did not arrive whole, as multipart/form-data.")
    fields = {}
    for part in parts:
        headers, _, content = part.partition(b"\r\n\r\n")
        parsed = BytesHeaderParser().parsebytes(headers[:_LONGEST_HEADERS].lstrip())
        fields[str(parsed.get_param("name", "", "content-disposition"))] = content
    return fields


def read_each(
    typed: Mapping[str, str], readers: Mapping[str, Callable[[str], Any]], pointer: str = ""
) -> dict[str, Any]:
    """Each field through its reader. One error names all that failed."""
    values, faults = {}, []
    for name, reader in readers.items():
        try:
            values[name] = reader(typed.get(name, ""))
        except InvalidError as error:
            faults.append(Fault(f"{pointer}/{name}", error.faults[0].detail))
    if faults:
        raise InvalidError.of(faults)
    return values


def optional(text: str) -> str | None:
    return text if text.strip() else None


def field_of(pointer: str) -> str:
    """The form's field for a pointer into a body. One box takes a value or any curve."""
    name = pointer[1:].partition("/")[0]
    return "offer" if name in OFFERS else name


def faults_by_field(error: ClearslotError) -> dict[str, str]:
    return {field_of(fault.pointer): fault.detail for fault in reversed(error.problem().errors)}
