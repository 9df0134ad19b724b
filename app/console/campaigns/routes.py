"""The routes of the pages about campaigns and ads, including their import and export."""

import base64
import binascii
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Request, Response
from sqlalchemy import Connection

from app.budgets.progress import with_progress
from app.campaigns import store
from app.campaigns.models import read_ad, read_campaign
from app.campaigns.routes import list_ads, read_filter
from app.campaigns.spreadsheets.cells import DateOrder, DecimalMark
from app.campaigns.spreadsheets.importing import ImportOptions
from app.campaigns.spreadsheets.service import Importer
from app.campaigns.store import Filter
from app.console.auth import NEEDS_AUDIT_OR_MANAGE, NEEDS_MANAGE
from app.console.campaigns import editing
from app.console.campaigns.editing import blank_values, form_values
from app.console.campaigns.views import day_chart, history_of, recent_results, version_changes
from app.console.charts import offer_chart
from app.console.forms import read_upload
from app.console.pages import render
from app.core import clock
from app.core.errors import ClearslotError, InvalidError, MalformedError
from app.web.parameters import Id
from app.web.worker import worker_of

router = APIRouter(prefix="/console")

_CAMPAIGNS_PER_PAGE = 50
_ADS_PER_PAGE = 20

# A browser forgets the chosen file after a dry run, so the page embeds one up to this size.
_LARGEST_EMBEDDED_FILE = 2**20
_MARKS: dict[str, DecimalMark] = {"point": "point", "comma": "comma"}
_ORDERS: dict[str, DateOrder] = {"dmy": "dmy", "mdy": "mdy"}


async def _filter(
    advertiser: str = "", campaign: str = "", status: Literal["", "active", "paused"] = ""
) -> Filter:
    """Read the search form, which sends its empty inputs too."""
    return await read_filter(advertiser, campaign.strip(), status or None)


Filters = Annotated[Filter, Depends(_filter)]


@router.get("/campaigns", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaigns_page(request: Request, filters: Filters, cursor: str | None = None) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        page = store.page(connection, "campaign", filters, _CAMPAIGNS_PER_PAGE, cursor)
        campaigns = with_progress(connection, page.versions)
        return {"campaigns": campaigns, "next_cursor": page.next_cursor}

    context = await worker_of(request).read(read)
    return render(request, "campaigns/list.html", 200, **context)


@router.get("/campaigns/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def campaign_page(
    request: Request, name: Id, after: str | None = None, before: str | None = None
) -> Response:
    """Show a campaign. `after` pages through its ads, and `before` through its history."""

    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "campaign", name)
        ads = store.page(connection, "ad", Filter(campaign=name), _ADS_PER_PAGE, after)
        latest = version_changes(connection, "ad", ads.versions)
        return {
            "campaign": with_progress(connection, [version])[0],
            "values": form_values(version),
            "today": day_chart(connection, read_campaign(version.content), clock.now()),
            "ads": [(read_ad(changes.version.content), changes) for changes in latest],
            "more_ads": ads.next_cursor,
            "history": history_of(connection, "campaign", name, before),
        }

    worker = worker_of(request)
    context = await worker.report(read)
    results = await recent_results(worker, [ad.id for ad, _ in context["ads"]])
    return render(request, "campaigns/campaign.html", 200, results=results, **context)


@router.api_route("/new-campaign", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_campaign(request: Request) -> Response:
    currency = worker_of(request).settings.currency
    values = blank_values("campaign", currency=currency, time_zone="UTC", pacing="even")
    return await editing.create(request, "campaign", values)


@router.api_route("/campaigns/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_campaign(request: Request, name: Id) -> Response:
    return await editing.edit(request, "campaign", name)


@router.post("/campaigns/{id}/status", dependencies=[NEEDS_MANAGE])
async def set_campaign_status(request: Request, name: Id) -> Response:
    return await editing.set_status(request, "campaign", name)


@router.api_route("/campaigns/{id}/new-ad", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def new_ad(request: Request, name: Id) -> Response:
    await worker_of(request).read(partial(store.fetch, kind="campaign", name=name))
    return await editing.create(request, "ad", blank_values("ad", campaign=name, pricing="cpc"))


@router.get("/ads/{id}", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def ad_page(request: Request, name: Id, before: str | None = None) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        version = store.fetch(connection, "ad", name)
        ad, values = read_ad(version.content), form_values(version)
        campaign = store.fetch(connection, "campaign", ad.campaign)
        return {
            "ad": ad,
            "chart": offer_chart(values["offer"], values["max_price"], ad.pricing),
            "campaign": with_progress(connection, [campaign])[0],
            "history": history_of(connection, "ad", name, before),
        }

    worker = worker_of(request)
    context = await worker.read(read)
    results = await recent_results(worker, [name])
    return render(request, "campaigns/ad.html", 200, results=results, **context)


@router.api_route("/ads/{id}/edit", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def edit_ad(request: Request, name: Id) -> Response:
    return await editing.edit(request, "ad", name)


@router.post("/ads/{id}/status", dependencies=[NEEDS_MANAGE])
async def set_ad_status(request: Request, name: Id) -> Response:
    return await editing.set_status(request, "ad", name)


@router.get("/ads.csv", dependencies=[NEEDS_AUDIT_OR_MANAGE])
async def ads_file(request: Request, filters: Filters) -> Response:
    return await list_ads(request, filters, form="csv")


@router.api_route("/import", methods=["GET", "POST"], dependencies=[NEEDS_MANAGE])
async def import_page(request: Request) -> Response:
    context: dict[str, Any] = {"values": {}, "kept": "", "result": None, "problem": None}
    if request.method != "POST":
        return render(request, "campaigns/import.html", 200, **context)
    worker, status, data = worker_of(request), 200, b""
    try:
        form = await read_upload(
            request, worker.settings.max_import_bytes + 2 * _LARGEST_EMBEDDED_FILE
        )
        values = context["values"] = {
            name: form.get(name, b"")[:100].decode(errors="replace").strip()
            for name in ("encoding", "decimal", "dates", "action")
        }
        data = form.get("file") or _embedded_file(form.get("kept", b""))
        options = ImportOptions(
            dry_run=values["action"] != "import",
            encoding=values["encoding"] or None,
            decimal=_MARKS.get(values["decimal"]),
            dates=_ORDERS.get(values["dates"]),
            key_id=request.scope.get("key_id"),
        )
        context["result"] = await worker.component(Importer).run(data, options)
        data = data if options.dry_run else b""
    except ClearslotError as error:
        request.scope["refusal"], status = error.reason, error.status
        context["problem"] = error.problem()
    if len(data) <= _LARGEST_EMBEDDED_FILE:
        context["kept"] = base64.b64encode(data).decode()
    return render(request, "campaigns/import.html", status, **context)


def _embedded_file(kept: bytes) -> bytes:
    if not kept:
        raise InvalidError.at("/file", "Choose a CSV file that is not empty.")
    try:
        return base64.b64decode(kept, validate=True)
    except binascii.Error:
        raise MalformedError("The file did not arrive whole. Choose it again.") from None
