"""The pages of billing: close a month, read and print statements, give credits, and void clicks."""

import secrets
from datetime import timedelta
from functools import partial
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import msgspec
from fastapi import APIRouter, Path, Query, Request, Response
from sqlalchemy import Connection, func, select

from app.access.roles import Role
from app.access.secrets import Secrets
from app.billing import entries
from app.billing.entries import LedgerFilter
from app.billing.events import read_events
from app.billing.service import BillingService
from app.billing.tables import Entry, ledger
from app.campaigns import store as campaign_store
from app.campaigns.validation import to_struct
from app.console import forms
from app.console.auth import (
    NEEDS_AUDIT,
    NEEDS_AUDIT_OR_FINANCE,
    NEEDS_FINANCE,
    NEEDS_SERVE,
)
from app.console.formats import month_text
from app.console.forms import FormValues, read_form, submitted
from app.console.pages import paginate, redirect, render, roles_of
from app.console.periods import AllTime, date_of, zone_of
from app.core import clock
from app.core.clock import Period
from app.core.csv_files import CsvFile
from app.core.errors import ConflictError, InvalidError
from app.core.text import is_id
from app.statements import store
from app.statements.closing import CloseRequest, end_of_month
from app.statements.credits import draft_credit, put_credit
from app.statements.routes import credit_executor, run_close
from app.web.downloads import csv_of_pages
from app.web.parameters import Id, advertiser_filter
from app.web.worker import SMALL_BYTES, Worker, worker_of
from clearslot.wire.billing import EventResult, LedgerEntry
from clearslot.wire.statements import Credit, PeriodEnd

router = APIRouter(prefix="/console/billing")

StatementNumber = Annotated[int, Path(ge=1, lt=10**15)]

_ROWS_PER_PAGE = 50
_MOST_MONTHS = 24
_MOST_SUGGESTED = 1000  # advertisers' names
_CREDIT_LABELS = {
    "advertiser": "Advertiser",
    "amount": "Amount",
    "currency": "Currency",
    "campaign": "Campaign",
    "reason": "Reason",
}
_NOT_VOIDED = {
    "duplicate": "This click is voided already.",
    "expired": "It is too late to void this click. Give a credit instead.",
    "unsold": "That slot was not sold.",
}


@router.get("", dependencies=[NEEDS_AUDIT_OR_FINANCE])
async def billing_page(request: Request) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        closed = store.all_periods(connection)
        first = (
            closed[-1].until
            if closed
            else connection.scalar(select(func.min(ledger.c.occurred_at)))
        )
        return {
            "closed": [store.as_closed_period(row) for row in reversed(closed)],
            "months": {} if first is None else _ended_months(first, zone_of(request)),
        }

    context = await worker_of(request).read(read)
    return render(request, "billing/months.html", 200, this_month=_this_month(request), **context)


@router.api_route("/close", methods=["GET", "POST"], dependencies=[NEEDS_FINANCE])
async def close_page(
    request: Request, month: str = "", page: Annotated[int, Query(ge=1)] = 1
) -> Response:
    """Preview a month's statements, or on a POST close it."""
    if (until := end_of_month(month)) is None:
        raise InvalidError.at("/month", "Choose a month under Billing, such as 2026-11.")
    end, is_preview = PeriodEnd(until, zone_of(request).key), request.method != "POST"
    wanted = CloseRequest.read(month, end, dry_run=is_preview, key_id=request.scope.get("key_id"))
    period, _, rows = await run_close(worker_of(request), wanted)
    if not period.dry_run:
        return redirect(f"{router.prefix}/periods/{period.id}?closed")
    shown, page, pages = paginate(rows, page, _ROWS_PER_PAGE)
    since = Period(wanted.until, Period().end)
    later = partial(store.newest_credits, advertiser=None, period=since, limit=_ROWS_PER_PAGE)
    return render(
        request,
        "billing/period.html",
        closed=period,
        statements=[*map(store.as_statement, shown)],
        page=page,
        pages=pages,
        later_credits=await worker_of(request).read(later),
    )


@router.get("/periods/{id}", dependencies=[NEEDS_AUDIT_OR_FINANCE])
async def period_page(
    request: Request, name: Id, advertiser: str = "", cursor: str | None = None
) -> Response:
    worker, only = worker_of(request), advertiser_filter(advertiser, "/advertiser")
    period = await worker.read(partial(store.fetch_period, name=name))
    page = partial(store.statement_page, period=name, advertiser=only)
    found = await worker.read(partial(page, limit=_ROWS_PER_PAGE, cursor=cursor))
    context = {"statements": found.items, "next_cursor": found.next_cursor}
    return render(request, "billing/period.html", 200, closed=period, **context)


@router.get("/periods/{id}/statements.csv", dependencies=[NEEDS_AUDIT_OR_FINANCE])
async def statements_file(request: Request, name: Id) -> Response:
    await worker_of(request).read(partial(store.fetch_period, name=name))
    page = partial(store.statement_page, period=name, advertiser=None)
    return await csv_of_pages(
        request, "statements.csv", store.statements_file(), page, store.csv_rows
    )


@router.get("/statements/{number}", dependencies=[NEEDS_AUDIT_OR_FINANCE])
async def statement_page(request: Request, number: StatementNumber) -> Response:
    def read(connection: Connection) -> dict[str, Any]:
        statement = store.as_statement(store.statement_row(connection, number))
        closed = store.fetch_period(connection, statement.period)
        return {"statement": statement, "closed": closed, "currency": statement.currency}

    return render(request, "billing/statement.html", 200, **await worker_of(request).read(read))


@router.get("/statements/{number}/entries.csv", dependencies=[NEEDS_AUDIT_OR_FINANCE])
async def entries_file(request: Request, number: StatementNumber) -> Response:
    everything = LedgerFilter(Period(), zone_of(request), None, None)
    narrow = partial(store.select_statement, selection=everything, number=number)
    page = partial(entries.ledger_page, selection=await worker_of(request).read(narrow))
    file = CsvFile(LedgerEntry.__struct_fields__)
    return await csv_of_pages(request, f"statement-{number}.csv", file, page, entries.ledger_rows)


@router.get("/credits", dependencies=[NEEDS_AUDIT_OR_FINANCE])
async def credits_page(request: Request, period: AllTime, advertiser: str = "") -> Response:
    only = advertiser_filter(advertiser, "/advertiser")
    query = partial(
        store.newest_credits, advertiser=only, period=period.times, limit=_ROWS_PER_PAGE
    )
    credits = await worker_of(request).read(query)
    context = {"credits": credits, "is_cut": len(credits) == _ROWS_PER_PAGE}
    context["this_month"] = _this_month(request)
    return render(request, "billing/credits.html", 200, period=period, **context)


@router.api_route("/new-credit", methods=["GET", "POST"], dependencies=[NEEDS_FINANCE])
async def new_credit(request: Request) -> Response:
    """Show the form that gives a credit, or reverses one, or handle its submission."""
    worker, faults, status = worker_of(request), {}, 200
    blank = dict.fromkeys(("reverses", *_CREDIT_LABELS), "")
    # The form carries the credit's id, so that sending it twice gives the money once.
    values = submitted(blank, request.query_params) | {"id": _new_credit_id()}
    if request.method == "POST":
        values = submitted(values, await read_form(request, SMALL_BYTES))
        try:
            terms = values["id"], _credit_of(values), request.scope.get("key_id")
            work = partial(put_credit, worker.database, worker.settings, *terms)
            await worker.component(credit_executor).run(work)
            return redirect(f"{router.prefix}/credits?saved")
        except ConflictError as error:
            again = "This form has given a credit already. To give another, send it again."
            faults, status = {"": str(error) if values["reverses"] else again}, error.status
        except InvalidError as error:
            check = partial(_credit_faults, values=values, currency=worker.settings.currency)
            faults, status = forms.faults_by_field(error) | await worker.report(check), error.status
        values["id"] = _new_credit_id()

    def read(connection: Connection) -> dict[str, Any]:
        may_list = not {Role.AUDIT, Role.MANAGE}.isdisjoint(roles_of(request))
        return {
            "advertisers": campaign_store.advertisers(connection)[:_MOST_SUGGESTED]
            if may_list
            else [],
            "reversed": next(iter(store.credits_by_id(connection, [values["reverses"]])), None),
        }

    context = await worker.read(read) | {
        "values": values,
        "faults": faults,
        "labels": _CREDIT_LABELS,
        "this_month": _this_month(request),
    }
    return render(
        request, "billing/credit_form.html", status, currency=worker.settings.currency, **context
    )


@router.get("/clicks", dependencies=[NEEDS_AUDIT])
async def clicks_page(
    request: Request,
    period: AllTime,
    advertiser: str = "",
    page: Annotated[int, Query(ge=1, le=entries.MOST_SEARCHED)] = 1,
) -> Response:
    worker, only = worker_of(request), advertiser_filter(advertiser, "/advertiser")
    selection = LedgerFilter(period.times, period.zone, only, None)
    query = partial(entries.newest_clicks, selection=selection, limit=_ROWS_PER_PAGE + 1)
    clicks = await worker.report(partial(query, offset=(page - 1) * _ROWS_PER_PAGE))
    return render(
        request,
        "billing/clicks.html",
        period=period,
        clicks=clicks[:_ROWS_PER_PAGE],
        page=page,
        has_older=len(clicks) > _ROWS_PER_PAGE,
        most_searched=entries.MOST_SEARCHED,
        voidable_since=clock.now() - worker.settings.event_window,
    )


@router.api_route("/void", methods=["GET", "POST"], dependencies=[NEEDS_SERVE])
async def void_page(request: Request) -> Response:
    """Ask whether to void a win's charge, or on a POST void it as `POST /v1/events` would."""
    values, result = submitted({"auction": "", "slot": ""}, request.query_params), None
    faults: dict[str, str] = {}
    if request.method == "POST":
        values = submitted(values, await read_form(request, SMALL_BYTES))
        try:
            result = await _void(worker_of(request), values)
        except InvalidError as error:
            faults = forms.faults_by_field(error)
    charge = None
    if Role.AUDIT in roles_of(request) and is_id(values["auction"]):
        query = partial(_charge_of, auction=values["auction"], slot=values["slot"])
        charge = await worker_of(request).read(query)
    context = {"values": values, "faults": faults, "result": result, "charge": charge}
    return render(request, "billing/void.html", 422 if faults else 200, **context)


def _charge_of(connection: Connection, auction: str, slot: str) -> Entry | None:
    found = entries.entries_of(connection, auction)
    return next((entry for entry in found if entry.slot == slot and entry.is_charge), None)


async def _void(worker: Worker, values: FormValues) -> EventResult:
    forms.parse_fields(values, dict.fromkeys(values, forms.required))
    event = {"auction": values["auction"].strip(), "slot": values["slot"], "type": "void"}
    body = msgspec.json.encode({"events": [event]})
    events = read_events(body, worker.component(Secrets), worker.settings)
    (result,) = await worker.component(BillingService).bill(events)
    if result.status != "voided":
        raise InvalidError.at("", _NOT_VOIDED.get(result.status) or result.detail or result.status)
    return result


def _this_month(request: Request) -> str:
    return month_text(f"{date_of(clock.now(), zone_of(request)):%Y-%m}")


def _ended_months(since: int, zone: ZoneInfo) -> dict[str, str]:
    """Name each month that has ended, from that of a moment on, by its id. Oldest first."""
    months, first = [], date_of(since, zone).replace(day=1)
    month = date_of(clock.now(), zone).replace(day=1)
    while (month := (month - timedelta(days=1)).replace(day=1)) >= first:
        months.append(month)
    ids = [f"{each:%Y-%m}" for each in reversed(months[:_MOST_MONTHS])]
    return {name: month_text(name) for name in ids}


def _new_credit_id() -> str:
    return f"credit-{secrets.token_hex(6)}"


def _credit_of(values: FormValues) -> Credit:
    """Convert the form's text to an API request. Empty inputs are left out."""
    needed = ("reason",) if values["reverses"] else ("advertiser", "amount", "reason")
    forms.parse_fields(values, dict.fromkeys(needed, forms.required))
    given = {name: values[name] for name in ("reverses", *_CREDIT_LABELS) if values[name].strip()}
    return to_struct(given, Credit)


def _credit_faults(connection: Connection, values: FormValues, currency: str) -> dict[str, str]:
    def check(tried: FormValues) -> None:
        draft_credit(connection, tried["id"], _credit_of(tried), None, currency)

    return forms.all_faults(
        values, check, lambda name: "" if name in ("currency", "campaign") else "1"
    )
