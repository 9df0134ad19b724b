"""The pages that take a spreadsheet of ads, and give one."""

import base64
import binascii
from typing import Any

from fastapi import APIRouter, Request, Response

from app.campaigns.routes import list_ads
from app.campaigns.spreadsheets.cells import DateOrder, DecimalMark
from app.campaigns.spreadsheets.importing import ImportOptions
from app.campaigns.spreadsheets.service import Importer
from app.console.campaigns.routes import Filtered
from app.console.forms import read_upload
from app.console.pages import render
from app.console.viewers import EITHER, MANAGER
from app.core.errors import ClearslotError, InvalidError, MalformedError
from app.web.worker import worker_of

router = APIRouter(prefix="/console")

# A browser forgets the file that was chosen, so the page carries one up to this size.
_LARGEST_KEPT = 2**20
_MARKS: dict[str, DecimalMark] = {"point": "point", "comma": "comma"}
_ORDERS: dict[str, DateOrder] = {"dmy": "dmy", "mdy": "mdy"}


@router.get("/ads.csv", dependencies=[EITHER])
async def ads_file(request: Request, only: Filtered) -> Response:
    return await list_ads(request, only, form="csv")


@router.api_route("/import", methods=["GET", "POST"], dependencies=[MANAGER])
async def import_page(request: Request) -> Response:
    context: dict[str, Any] = {"boxes": {}, "kept": "", "result": None, "problem": None}
    if request.method != "POST":
        return render(request, "campaigns/import.html", 200, **context)
    worker, status, data = worker_of(request), 200, b""
    try:
        form = await read_upload(request, worker.settings.max_import_bytes + 2 * _LARGEST_KEPT)
        boxes = context["boxes"] = {
            name: form.get(name, b"")[:100].decode(errors="replace").strip()
            for name in ("encoding", "decimal", "dates", "action")
        }
        data = form.get("file") or _kept_file(form.get("kept", b""))
        options = ImportOptions(
            dry_run=boxes["action"] != "import",
            encoding=boxes["encoding"] or None,
            decimal=_MARKS.get(boxes["decimal"]),
            dates=_ORDERS.get(boxes["dates"]),
            key_id=request.scope.get("key_id"),
        )
        context["result"] = await worker.component(Importer).run(data, options)
        data = data if options.dry_run else b""
    except ClearslotError as error:
        request.scope["refusal"], status = error.reason, error.status
        context["problem"] = error.problem()
    if len(data) <= _LARGEST_KEPT:
        context["kept"] = base64.b64encode(data).decode()
    return render(request, "campaigns/import.html", status, **context)


def _kept_file(kept: bytes) -> bytes:
    if not kept:
        raise InvalidError.at("/file", "Choose a CSV file that is not empty.")
    try:
        return base64.b64decode(kept, validate=True)
    except binascii.Error:
        raise MalformedError("The file did not arrive whole. Choose it again.") from None
