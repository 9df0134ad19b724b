"""The forms that write a campaign or an ad. None overwrites a change that its user has not seen."""

from collections.abc import Mapping
from functools import partial
from typing import Any
from urllib.parse import quote

from fastapi import Request, Response

from app.campaigns import store
from app.campaigns.editing import Edit, Editor
from app.campaigns.models import Kind
from app.campaigns.routes import LARGEST_BODY
from app.console.campaigns.boxes import LABELS, Boxes, boxes_of, differences, fields_of
from app.console.forms import faults_by_field, read_form
from app.console.offer_charts import offer_chart
from app.console.pages import redirect, render
from app.core.errors import ClearslotError, MalformedError, StaleVersionError
from app.web.worker import worker_of


async def create(request: Request, kind: Kind, blank: Boxes) -> Response:
    if request.method != "POST":
        return _form(request, kind, blank)
    form = await read_form(request, LARGEST_BODY)
    typed = _typed(blank, form)
    if "preview" in form:
        return _preview(request, kind, typed)
    try:
        return await _save(request, kind, typed["id"].strip(), typed, 0)
    except StaleVersionError as error:
        faults = {"id": f"Another {kind} has this id. Choose a new one."}
        return _form(request, kind, typed, error=error, faults=faults)
    except ClearslotError as error:
        return _form(request, kind, typed, error=error)


async def edit(request: Request, kind: Kind, name: str) -> Response:
    worker = worker_of(request)
    fetch = partial(store.fetch, kind=kind, name=name)
    if request.method != "POST":
        current = await worker.read(fetch)
        return _form(request, kind, boxes_of(current), name=name, version=current.version)
    form = await read_form(request, LARGEST_BODY)
    version = _version_in(form)
    found = await worker.read(partial(store.exact, kind=kind, pairs=[(name, version)]))
    if not found:
        raise store.not_found(kind, name)
    shown = boxes_of(found[name, version])
    typed = _typed(shown, form)
    if "preview" in form:
        return _preview(request, kind, typed, name=name, version=version)
    try:
        return await _save(request, kind, name, typed, version)
    except StaleVersionError as error:
        # What the user left alone takes its new value, so that saving again undoes nothing unseen.
        current = await worker.read(fetch)
        theirs = differences(shown, boxes_of(current))
        typed |= {box: now for box, (was, now) in theirs.items() if typed[box] == was}
        stale = {"name": name, "version": current.version, "meanwhile": theirs, "faults": {}}
        return _form(request, kind, typed, error=error, **stale)
    except ClearslotError as error:
        return _form(request, kind, typed, error=error, name=name, version=version)


async def set_status(request: Request, kind: Kind, name: str) -> Response:
    form = await read_form(request, LARGEST_BODY)
    fields, key_id = {"status": form.get("status", "")}, request.scope.get("key_id")
    try:
        change = Edit(kind, name, fields, True, [_version_in(form)], key_id)
        await worker_of(request).component(Editor).apply(change)
    except StaleVersionError as error:
        return render(request, "campaigns/stale.html", error.status, kind=kind, name=name)
    return redirect(_page_of(kind, name))


async def _save(request: Request, kind: Kind, name: str, typed: Boxes, over: int) -> Response:
    change = Edit(kind, name, fields_of(kind, typed), False, [over], request.scope.get("key_id"))
    await worker_of(request).component(Editor).apply(change)
    return redirect(_page_of(kind, name))


def _preview(request: Request, kind: Kind, typed: Boxes, **context: Any) -> Response:
    try:
        fields_of(kind, typed)
    except ClearslotError as error:
        context["error"] = error
    return _form(request, kind, typed, **context)


def _form(
    request: Request, kind: Kind, boxes: Boxes, error: ClearslotError | None = None, **context: Any
) -> Response:
    chart = None
    if kind == "ad":
        chart = offer_chart(boxes["offer"], boxes["max_price"], boxes["pricing"])
    faults = faults_by_field(error) if error else {}
    context = {"name": None, "version": None, "meanwhile": None, "faults": faults} | context
    context |= {"kind": kind, "boxes": boxes, "labels": LABELS[kind], "chart": chart}
    return render(request, f"campaigns/{kind}_form.html", error.status if error else 200, **context)


def _typed(shown: Boxes, form: Mapping[str, str]) -> Boxes:
    return {name: form.get(name, text) for name, text in shown.items()}


def _version_in(form: Mapping[str, str]) -> int:
    text = form.get("version", "")
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise MalformedError("The form did not say which version it showed. Open it again.")
    return int(text)


def _page_of(kind: Kind, name: str) -> str:
    return f"/console/{kind}s/{quote(name)}?saved"
