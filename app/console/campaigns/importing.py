"""The import page. It stores a file only after it has shown what that file would change."""

import base64
import binascii
import hashlib
from typing import Any

from fastapi import Request, Response

from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.service import Importer
from app.console.forms import FormValues, read_upload
from app.console.pages import render
from app.core.errors import ClearslotError, InvalidError, MalformedError
from app.web.worker import worker_of
from clearslot.wire.campaigns import DateOrder, DecimalMark

# A browser forgets the chosen file after a check, so the page embeds one up to this size.
_LARGEST_EMBEDDED_FILE = 2**20
_LONGEST_INPUT = 10_000
_LISTS = "column", "set", "where", "ignore"  # an item on each line
_INPUTS = "encoding", "decimal", "dates", "blanks", "sheet", "make_ids", *_LISTS
_MARKS: dict[str, DecimalMark] = {"point": "point", "comma": "comma"}
_ORDERS: dict[str, DateOrder] = {"dmy": "dmy", "mdy": "mdy"}


async def handle(request: Request) -> Response:
    """Show the form, or check a file, or import the one that was checked."""
    values = dict.fromkeys(_INPUTS, "")
    context: dict[str, Any] = {"kept": "", "checked": "", "result": None, "problem": None}
    if request.method != "POST":
        return render(request, "campaigns/import.html", 200, values=values, **context)
    worker, status, data = worker_of(request), 200, b""
    try:
        form = await read_upload(
            request, worker.settings.max_import_bytes + 2 * _LARGEST_EMBEDDED_FILE
        )
        for name in _INPUTS:
            values[name] = form.get(name, b"")[:_LONGEST_INPUT].decode(errors="replace").strip()
        data = form.get("file") or _embedded_file(form.get("kept", b""))
        options = _options(values)
        digest = hashlib.sha256(repr(options).encode() + data).hexdigest()
        saves = form.get("action") == b"import" and form.get("checked") == digest.encode()
        options = options._replace(dry_run=not saves, key_id=request.scope.get("key_id"))
        context["result"] = await worker.component(Importer).run(data, options)
        data, context["checked"] = (b"", "") if saves else (data, digest)
    except ClearslotError as error:
        request.scope["refusal"], status = error.reason, error.status
        context["problem"] = error.problem()
    if len(data) <= _LARGEST_EMBEDDED_FILE:
        context["kept"] = base64.b64encode(data).decode()
    return render(request, "campaigns/import.html", status, values=values, **context)


def _options(values: FormValues) -> ImportOptions:
    lines = {name: [*filter(str.strip, values[name].splitlines())] for name in _LISTS}
    return ImportOptions(
        encoding=values["encoding"] or None,
        decimal=_MARKS.get(values["decimal"]),
        dates=_ORDERS.get(values["dates"]),
        blanks="clear" if values["blanks"] == "clear" else "keep",
        sheet=values["sheet"] or None,
        column=lines["column"],
        set=lines["set"],
        where=lines["where"],
        ignore=lines["ignore"],
        make_ids=bool(values["make_ids"]),
    )


def _embedded_file(kept: bytes) -> bytes:
    if not kept:
        raise InvalidError.at("/file", "Choose a file that is not empty.")
    try:
        return base64.b64decode(kept, validate=True)
    except binascii.Error:
        raise MalformedError("The file did not arrive whole. Choose it again.") from None
