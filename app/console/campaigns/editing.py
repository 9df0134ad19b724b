"""The forms that create and edit a campaign, an ad or a placement, overwriting no unseen change."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from itertools import count, takewhile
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
    read_placement,
)
from app.campaigns.routes import LARGEST_BODY
from app.campaigns.similar_names import NameKind, find_similar
from app.campaigns.validation import (
    DEFAULT_CTR,
    id_fault,
    revise_ad,
    revise_campaign,
    revise_placement,
    to_struct,
)
from app.console import forms
from app.console.charts import offer_chart
from app.console.forms import FormValues, read_form, submitted
from app.console.pages import redirect, render
from app.core import clock
from app.core.errors import ClearslotError, MalformedError, StaleVersionError
from app.web.worker import worker_of
from clearslot.wire.campaigns import Ad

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
        "pricing": "Pricing",
        "offer": "Bid",
        "max_price": "Max price",
        "min_price": "Own floor",
        "believed_ctr": "Advertiser’s CTR",
        "group": "Group",
        "product": "Product",
        "keywords": "Keywords",
        "categories": "Categories",
        "placements": "Placements",
        "status": "Status",
    },
    "placement": {"currency": "Currency", "pricing": "Pricing", "default_ctr": "Starting CTR"},
}
# A placement's form has these inputs for each slot, named as in `slots/0/floor_cpc`.
_SLOT_LABELS = {
    "id": "Slot",
    "floor_cpc": "Floor CPC",
    "floor_cpm": "Floor CPM",
    "position_factor": "Position factor",
}
_SPARE_SLOTS = 2  # empty rows on the form
# Valid text for an input that is wrong, so that the others can still be checked. By default, none.
_STAND_INS = {"advertiser": "x", "pricing": "cpc", "offer": "1", "max_price": "0", "floor_cpm": "1"}
_LISTS = "keywords", "categories", "placements"  # an item on each line


def blank_values(kind: Kind, **given: str) -> FormValues:
    return dict.fromkeys(("id", *LABELS[kind]), "") | {"status": "active"} | given


def blank_placement(currency: str) -> FormValues:
    usual = {"currency": currency, "pricing": "cpc", "default_ctr": str(DEFAULT_CTR)}
    return {"id": ""} | usual | _slot_inputs([{"id": "1"}], 3 + _SPARE_SLOTS)


def label_of(kind: Kind, name: str, values: FormValues) -> str:
    """Name an input outside its form. A slot's goes by the slot's id, or else by its place."""
    if not (slot := re.fullmatch(r"slots/(\d+)/(\w+)", name)):
        return LABELS[kind].get(name, "Id")
    place, slot_id = f"Slot {int(slot[1]) + 1}", values.get(f"slots/{slot[1]}/id")
    if slot[2] == "id":
        return place
    return f"{_SLOT_LABELS[slot[2]]} of {f'“{slot_id}”' if slot_id else place.lower()}"


def form_values(version: Version) -> FormValues:
    """Convert a stored campaign, ad or placement to the text of its form's inputs."""
    if version.kind == "placement":
        placement = read_placement(version.content)
        slots = [
            {
                "id": slot.name,
                "floor_cpc": forms.format_amount(slot.floor_cpc),
                "floor_cpm": forms.format_amount(slot.floor_cpm),
                "position_factor": forms.format_value(slot.position_factor),
            }
            for slot in placement.slots
        ]
        return {
            "currency": placement.currency,
            "pricing": " ".join(placement.pricing),
            "default_ctr": forms.format_value(placement.default_ctr),
        } | _slot_inputs(slots, len(slots) + _SPARE_SLOTS)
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
        **{name: forms.format_amount(fields[name]) for name in ("max_price", "min_price")},
        "believed_ctr": forms.format_value(fields["believed_ctr"]),
    }


def differences(old: FormValues, new: FormValues) -> dict[str, tuple[str, str]]:
    """Map each input whose text differs to its old and new text."""
    pairs = {name: (old.get(name, ""), new.get(name, "")) for name in new | old}
    return {name: (was, now) for name, (was, now) in pairs.items() if was != now}


async def create(request: Request, kind: Kind, blank: FormValues) -> Response:
    """Show the form for a new campaign, ad or placement, or handle its submission."""
    if request.method != "POST":
        return _render_form(request, kind, blank)
    form = await read_form(request, LARGEST_BODY)
    values = _without_gaps(submitted(blank, form))
    if "preview" in form:
        return _preview(request, kind, values)
    similar = await worker_of(request).read(partial(_similar_names, kind=kind, values=values))
    if any(form.get(f"new_{noun}") != name for noun, name, _ in similar):
        faults = _all_faults(request, kind, values)
        return _render_form(request, kind, values, similar=similar, faults=faults)
    try:
        return await _save(request, kind, values["id"].strip(), values, 0)
    except ClearslotError as error:
        faults = _all_faults(request, kind, values, error)
        if error.status < 500 and await _exists(request, kind, values["id"].strip()):
            faults["id"] = f"Another {kind} has this id. Choose a new one."
        return _render_form(request, kind, values, error=error, faults=faults)


async def edit(request: Request, kind: Kind, name: str) -> Response:
    """Show the form for a stored campaign, ad or placement, or handle its submission."""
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
    values = _without_gaps(submitted(shown, form))
    if "preview" in form:
        return _preview(request, kind, values, name=name, version=version)
    try:
        return await _save(request, kind, name, values, version)
    except StaleVersionError as error:
        # Inputs that the user left alone take the new values, so saving again undoes nothing.
        current = await worker.read(fetch)
        theirs = differences(shown, form_values(current))
        values = dict.fromkeys(form_values(current), "") | values  # it may have gained slots
        values |= {
            field: now for field, (was, now) in theirs.items() if values.get(field, "") == was
        }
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
    if kind == "placement":
        return []
    names: dict[NameKind, str] = {kind: values["id"].strip()}
    if kind == "campaign":
        names["advertiser"] = values["advertiser"]
    return [
        (noun, name, stored)
        for noun, name in names.items()
        for stored in find_similar(connection, noun, [name] if name else []).values()
    ]


async def _exists(request: Request, kind: Kind, name: str) -> bool:
    found = await worker_of(request).read(partial(store.current, kind=kind, ids=[name]))
    return name in found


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
    if "faults" not in context:
        context["faults"] = _all_faults(request, kind, values, error) if error else {}
    context = {"name": None, "version": None, "their_changes": None, "similar": []} | context
    context |= {"kind": kind, "values": values, "chart": chart, "slot_labels": _SLOT_LABELS}
    context["labels"] = {name: label_of(kind, name, values) for name in values}
    template = "placements/form.html" if kind == "placement" else f"campaigns/{kind}_form.html"
    return render(request, template, error.status if error else 200, **context)


def _all_faults(
    request: Request, kind: Kind, values: FormValues, error: ClearslotError | None = None
) -> dict[str, str]:
    """List by input the faults of an error, and all others that saving again would meet."""
    settings = worker_of(request).settings

    def check(tried: FormValues) -> None:
        fields = _edit_fields(kind, tried)
        if kind == "ad":
            revise_ad("", None, to_struct(fields, Ad), "", settings)
        else:
            revise = revise_campaign if kind == "campaign" else revise_placement
            revise("", None, fields, settings)

    def stand_in(name: str) -> str:
        return name if name.endswith("/id") else _STAND_INS.get(name.rpartition("/")[2], "")

    faults = forms.all_faults(values, check, stand_in)
    if "id" in values and (fault := id_fault("/id", values["id"].strip())):
        faults["id"] = fault.detail if values["id"].strip() else "This is required."
    if error and not isinstance(error, StaleVersionError):
        faults = forms.faults_by_field(error) | faults
    return {name: _in_labels(kind, detail) for name, detail in faults.items()}


def _in_labels(kind: Kind, detail: str) -> str:
    """Put the form's words for the API's names in a message. What the user typed is in quotes."""
    labels = LABELS[kind] | _SLOT_LABELS
    detail = re.sub(r" from /slots/\d+", "", detail)
    return re.sub(r'"(?:\\.|[^"])*"|\b[a-z]+_[a-z]+\b', lambda m: labels.get(m[0], m[0]), detail)


def _submitted_version(form: Mapping[str, str]) -> int:
    text = form.get("version", "")
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise MalformedError("The form did not say which version it showed. Open it again.")
    return int(text)


def _page_of(kind: Kind, name: str) -> str:
    return f"/console/{kind}s/{quote(name)}?saved"


def _edit_fields(kind: Kind, values: Mapping[str, str]) -> Fields:
    """Convert a form's text to the fields of an API request. Empty inputs are left out."""
    if kind == "placement":
        return _placement_fields(values)
    readers: dict[str, Callable[[str], Any]] = dict.fromkeys(LABELS[kind], forms.optional)
    if kind == "ad":
        readers |= dict.fromkeys(("max_price", "min_price"), forms.parse_number)
        readers |= {"offer": forms.parse_offer, "believed_ctr": forms.parse_value}
        readers |= dict.fromkeys(_LISTS, lambda text: [*filter(str.strip, re.split("\r?\n", text))])
        readers["product"] = lambda name: name or None
        readers["group"] = lambda name: name or None
    else:
        readers["advertiser"] = lambda name: name or forms.required(name)
    fields = forms.parse_fields(values, readers)
    fields |= fields.pop("offer", {})
    return {name: value for name, value in fields.items() if value is not None}


def _placement_fields(values: Mapping[str, str]) -> Fields:
    readers: dict[str, Callable[[str], Any]] = {"currency": forms.optional, "pricing": str.split}
    readers["default_ctr"] = forms.parse_number
    rows = range(len(_filled_slots(values)))
    for name in _slot_inputs([], len(rows)):
        readers[name] = forms.required if name.endswith("/id") else forms.parse_number
    fields = forms.parse_fields(values, readers)
    slots = [{name: fields.pop(f"slots/{row}/{name}") for name in _SLOT_LABELS} for row in rows]
    return fields | {"slots": slots}


def _slot_inputs(slots: Sequence[Mapping[str, str]], rows: int) -> FormValues:
    """Name the inputs of so many rows of slots. Those past the given slots are empty."""
    return {
        f"slots/{row}/{name}": slots[row].get(name, "") if row < len(slots) else ""
        for row in range(rows)
        for name in _SLOT_LABELS
    }


def _slot_rows(values: Mapping[str, str]) -> list[FormValues]:
    rows = takewhile(lambda row: f"slots/{row}/id" in values, count())
    return [{name: values[f"slots/{row}/{name}"] for name in _SLOT_LABELS} for row in rows]


def _filled_slots(values: Mapping[str, str]) -> list[FormValues]:
    return [row for row in _slot_rows(values) if any(row.values())]


def _without_gaps(values: FormValues) -> FormValues:
    """Move a placement's empty rows to the end, so that each slot's row has its number."""
    return values | _slot_inputs(_filled_slots(values), len(_slot_rows(values)))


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
