"""The forms that create and edit a campaign or an ad. None overwrites an unseen change."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any
from urllib.parse import quote

from fastapi import Request, Response
from sqlalchemy import Connection

from app.campaigns import store
from app.campaigns.editing import Edit, Editor
from app.campaigns.models import (
    Fields,
    Kind,
    Version,
    ad_fields,
    campaign_fields,
    read_ad,
    read_campaign,
)
from app.campaigns.routes import LARGEST_BODY
from app.campaigns.similar_names import NameKind, find_similar
from app.console import forms
from app.console.charts import offer_chart
from app.console.forms import FormValues, read_form, submitted
from app.console.pages import redirect, render
from app.core import clock
from app.core.errors import ClearslotError, MalformedError, StaleVersionError
from app.web.worker import worker_of

LABELS: dict[Kind, dict[str, str]] = {
    "campaign": {
        "advertiser": "Advertiser",
        "currency": "Currency",
        "daily_budget": "Daily budget",
        "total_budget": "Total budget",
        "pacing": "Pacing",
        "starts_at": "Starts",
        "ends_at": "Ends",
        "time_zone": "Time zone",
        "status": "Status",
    },
    "ad": {
        "campaign": "Campaign",
        "pricing": "Pays",
        "offer": "Value or curve",
        "max_price": "Cap",
        "min_price": "Your floor for it",
        "believed_ctr": "Its own click rate",
        "group": "Group",
        "product": "Product",
        "keywords": "Keywords",
        "categories": "Categories",
        "placements": "Placements",
        "status": "Status",
    },
}
_LISTS = "keywords", "categories", "placements"  # an item on each line


def blank_values(kind: Kind, **given: str) -> FormValues:
    return dict.fromkeys(("id", *LABELS[kind]), "") | {"status": "active"} | given


def form_values(version: Version) -> FormValues:
    """Convert a stored campaign or ad to the text of its form's inputs."""
    if version.kind == "campaign":
        campaign = read_campaign(version.content)
        return {name: text or "" for name, text in campaign_fields(campaign).items()} | {
            "starts_at": _local_time(campaign.starts_at, campaign.time_zone),
            "ends_at": _local_time(campaign.ends_at, campaign.time_zone),
        }
    fields = ad_fields(read_ad(version.content))
    return {
        **{
            name: fields[name] or ""
            for name in ("campaign", "pricing", "group", "product", "status")
        },
        **{name: "\n".join(fields[name] or ()) for name in _LISTS},
        "offer": forms.format_offer(fields),
        **{n: forms.format_value(fields[n]) for n in ("max_price", "min_price", "believed_ctr")},
    }


def differences(old: FormValues, new: FormValues) -> dict[str, tuple[str, str]]:
    """Map each input whose text differs to its old and new text."""
    return {
        name: (old.get(name, ""), text) for name, text in new.items() if old.get(name, "") != text
    }


async def create(request: Request, kind: Kind, blank: FormValues) -> Response:
    """Show the form for a new campaign or ad, or handle its submission."""
    if request.method != "POST":
        return _render_form(request, kind, blank)
    form = await read_form(request, LARGEST_BODY)
    values = submitted(blank, form)
    if "preview" in form:
        return _preview(request, kind, values)
    similar = await worker_of(request).read(partial(_similar_names, kind=kind, values=values))
    if any(form.get(f"new_{noun}") != name for noun, name, _ in similar):
        return _render_form(request, kind, values, similar=similar)
    try:
        return await _save(request, kind, values["id"].strip(), values, 0)
    except StaleVersionError as error:
        faults = {"id": f"Another {kind} has this id. Choose a new one."}
        return _render_form(request, kind, values, error=error, faults=faults)
    except ClearslotError as error:
        return _render_form(request, kind, values, error=error)


async def edit(request: Request, kind: Kind, name: str) -> Response:
    """Show the form for a stored campaign or ad, or handle its submission."""
    worker = worker_of(request)
    fetch = partial(store.fetch, kind=kind, name=name)
    if request.method != "POST":
        current = await worker.read(fetch)
        return _render_form(request, kind, form_values(current), name=name, version=current.version)
    form = await read_form(request, LARGEST_BODY)
    version = _submitted_version(form)
    found = await worker.read(partial(store.exact, kind=kind, pairs=[(name, version)]))
    if not found:
        raise store.not_found(kind, name)
    shown = form_values(found[name, version])
    values = submitted(shown, form)
    if "preview" in form:
        return _preview(request, kind, values, name=name, version=version)
    try:
        return await _save(request, kind, name, values, version)
    except StaleVersionError as error:
        # Inputs that the user left alone take the new values, so saving again undoes nothing.
        current = await worker.read(fetch)
        theirs = differences(shown, form_values(current))
        values |= {field: now for field, (was, now) in theirs.items() if values[field] == was}
        stale = {"name": name, "version": current.version, "their_changes": theirs, "faults": {}}
        return _render_form(request, kind, values, error=error, **stale)
    except ClearslotError as error:
        return _render_form(request, kind, values, error=error, name=name, version=version)


async def set_status(request: Request, kind: Kind, name: str) -> Response:
    """Handle the Pause and Resume buttons."""
    form = await read_form(request, LARGEST_BODY)
    fields, key_id = {"status": form.get("status", "")}, request.scope.get("key_id")
    try:
        change = Edit(kind, name, fields, True, [_submitted_version(form)], key_id)
        await worker_of(request).component(Editor).apply(change)
    except StaleVersionError as error:
        return render(request, "campaigns/stale.html", error.status, kind=kind, name=name)
    return redirect(_page_of(kind, name))


async def _save(
    request: Request, kind: Kind, name: str, values: FormValues, version: int
) -> Response:
    key_id = request.scope.get("key_id")
    change = Edit(kind, name, _edit_fields(kind, values), False, [version], key_id)
    await worker_of(request).component(Editor).apply(change)
    return redirect(_page_of(kind, name))


def _similar_names(
    connection: Connection, kind: Kind, values: FormValues
) -> list[tuple[str, str, str]]:
    """List each new name in a form that is nearly a stored one: its kind, itself and the other."""
    names: dict[NameKind, str] = {"ad" if kind == "ad" else "campaign": values["id"].strip()}
    if kind == "campaign":
        names["advertiser"] = values["advertiser"]
    return [
        (noun, name, stored)
        for noun, name in names.items()
        for stored in find_similar(connection, noun, [name] if name else []).values()
    ]


def _preview(request: Request, kind: Kind, values: FormValues, **context: Any) -> Response:
    try:
        _edit_fields(kind, values)
    except ClearslotError as error:
        context["error"] = error
    return _render_form(request, kind, values, **context)


def _render_form(
    request: Request,
    kind: Kind,
    values: FormValues,
    error: ClearslotError | None = None,
    **context: Any,
) -> Response:
    chart = None
    if kind == "ad":
        chart = offer_chart(values["offer"], values["max_price"], values["pricing"])
    faults = forms.faults_by_field(error) if error else {}
    context.setdefault("similar", [])
    context = {"name": None, "version": None, "their_changes": None, "faults": faults} | context
    context |= {"kind": kind, "values": values, "labels": LABELS[kind], "chart": chart}
    return render(request, f"campaigns/{kind}_form.html", error.status if error else 200, **context)


def _submitted_version(form: Mapping[str, str]) -> int:
    text = form.get("version", "")
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise MalformedError("The form did not say which version it showed. Open it again.")
    return int(text)


def _page_of(kind: Kind, name: str) -> str:
    return f"/console/{kind}s/{quote(name)}?saved"


def _edit_fields(kind: Kind, values: Mapping[str, str]) -> Fields:
    """Convert a form's text to the fields of an API request. Empty inputs are left out."""
    readers: dict[str, Callable[[str], Any]] = dict.fromkeys(LABELS[kind], forms.optional)
    if kind == "ad":
        readers |= dict.fromkeys(("max_price", "min_price"), forms.parse_number)
        readers |= {"offer": forms.parse_offer, "believed_ctr": forms.parse_value}
        readers |= dict.fromkeys(_LISTS, lambda text: [*filter(str.strip, re.split("\r?\n", text))])
        readers["product"] = lambda name: name or None
    readers["group" if kind == "ad" else "advertiser"] = lambda name: name or None
    fields = forms.parse_fields(values, readers)
    fields |= fields.pop("offer", {})
    return {name: value for name, value in fields.items() if value is not None}


def _local_time(moment: int | None, zone: str) -> str:
    """Format a time in a zone, as the shortest text that parses back to the same time."""
    if moment is None:
        return ""
    with suppress(OverflowError):
        local = (clock.EPOCH + timedelta(microseconds=moment)).astimezone(clock.time_zone(zone))
        whole = local.isoformat(" ")
        for text in (whole[:10], whole[:16], whole[:19], whole):
            if clock.from_text(text, zone=clock.time_zone(zone)) == moment:
                return text
    return clock.to_text(moment)
