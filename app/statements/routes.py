"""Routes that close periods, give credits and read statements."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response
from sqlalchemy import Connection

from app.access.authorization import FINANCE, FINANCE_OR_AUDIT
from app.campaigns.validation import read_fields, to_struct
from app.core.decoding import read
from app.sealed_log.routes import LogSize, prove_leaf
from app.statements import closing, store
from app.statements.closing import CloseRequest, CloseResult, close_period
from app.statements.credits import put_credit
from app.statements.tables import leaf_of
from app.web.bodies import json_response, read_body
from app.web.downloads import ListFormat, csv_of_pages
from app.web.openapi import Content, documented
from app.web.parameters import KNOWN_QUERY, Cursor, Id, Limit, advertiser_filter
from app.web.subprocesses import run_in_subprocess
from app.web.worker import SMALL_BYTES, BoundedExecutor, Feature, Worker, worker_of
from clearslot.wire.log import InclusionProof
from clearslot.wire.statements import (
    ClosedPeriod,
    Credit,
    CreditPage,
    PeriodEnd,
    PeriodPage,
    Statement,
    StatementPage,
    StoredCredit,
)

router = APIRouter(prefix="/v1", tags=["Statements"])

_Number = Annotated[int, Path(ge=1, lt=10**15, description="The statement's number.")]
_Advertiser = Annotated[str | None, Query(description="Only this advertiser's.")]
_NO_STATEMENT = {404: "No statement has this number."}
_CREDIT_EXAMPLES = {
    "credit": {"value": {"advertiser": "acme", "amount": "12.50", "reason": "Invalid clicks"}},
    "reversal": {"value": {"reverses": "CREDIT-ID", "reason": "Given twice"}},
}


def close_executor(worker: Worker) -> BoundedExecutor:
    """One thread, so that the retry of a slow close waits for it and does not do it again."""
    return worker.new_executor("closes", threads=1, capacity=32)


def credit_executor(worker: Worker) -> BoundedExecutor:
    return worker.new_executor("credits", threads=1, capacity=64)


async def run_close(worker: Worker, request: CloseRequest) -> CloseResult:
    """Closes a period on a thread, or in a process of its own if that would hold up auctions."""
    job, executor = partial(close_period, request=request), worker.component(close_executor)
    if await worker.read(closing.has_few_leaves_to_read):
        return await executor.run(partial(job, worker.database, worker.settings))
    return await run_in_subprocess(executor, worker.settings, job)


def _reading(
    answer: Content, description: str, errors: dict[int, str] | None = None
) -> dict[str, Any]:
    """The role check and the OpenAPI description of a GET route."""
    docs = documented({200: (answer, description)}, errors=errors or {})
    return {"dependencies": [FINANCE_OR_AUDIT, KNOWN_QUERY]} | docs


@router.put(
    "/periods/{id}",
    summary="Close a period",
    dependencies=[FINANCE, KNOWN_QUERY],
    **documented(
        {
            201: (ClosedPeriod, "It is closed, and all its statements exist."),
            200: (ClosedPeriod, "The same call had closed it, or this was a dry run."),
        },
        body=PeriodEnd,
        examples={"month": {"value": {"until": "2026-12-01", "time_zone": "Europe/Paris"}}},
        errors={409: "A period with another end has this id, or a row that it takes is damaged."},
    ),
)
async def put_period(
    request: Request,
    name: Id,
    dry_run: Annotated[bool, Query(description="Show the totals, and store nothing.")] = False,
) -> Response:
    """It takes each ledger entry and credit that occurred before `until` and is in no earlier
    period. That cannot be undone. A retry is safe. Needs the `finance` role.

    A crash leaves all of its statements or none, and a close goes on if its caller hangs up. If a
    row that it takes, or an earlier period, is gone or is not as it was sealed, the close names the
    row and stores nothing.
    """
    worker, (end, _) = worker_of(request), read(await read_body(request, SMALL_BYTES), PeriodEnd)
    wanted = CloseRequest.read(name, end, dry_run=dry_run, key_id=request.scope.get("key_id"))
    period, created, _ = await run_close(worker, wanted)
    return json_response(period, 201 if created else 200)


@router.get("/periods", summary="List closed periods", **_reading(PeriodPage, "One page."))
async def list_periods(request: Request, limit: Limit = 50, cursor: Cursor = None) -> Response:
    """Oldest first. Needs the `finance` or `audit` role."""
    query = partial(store.period_page, limit=limit, cursor=cursor)
    return json_response(await worker_of(request).read(query))


@router.get(
    "/periods/{id}",
    summary="Fetch a closed period",
    **_reading(ClosedPeriod, "The period.", {404: "No closed period has this id."}),
)
async def fetch_period(request: Request, name: Id) -> Response:
    """With its totals in each currency. Needs the `finance` or `audit` role."""
    return json_response(await worker_of(request).read(partial(store.fetch_period, name=name)))


@router.get(
    "/statements",
    summary="List statements",
    **_reading([StatementPage, "text/csv"], "One page, or all of their lines as CSV."),
)
async def list_statements(
    request: Request,
    period: Annotated[str | None, Query(description="Only this closed period's.")] = None,
    advertiser: _Advertiser = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    form: ListFormat = "json",
) -> Response:
    """In order of number. Needs the `finance` or `audit` role.

    The CSV is UTF-8, with a row for each line. A statement's `total`, `brought_forward`, `due` and
    `carried` are on its first row only, so that those columns add up. A name or a reason that a
    spreadsheet would run as a formula has an apostrophe in front.
    """
    advertiser = advertiser_filter(advertiser, "/advertiser")
    page = partial(store.statement_page, period=period, advertiser=advertiser)
    if form == "csv":
        file = store.statements_file()
        return await csv_of_pages(request, "statements.csv", file, page, store.csv_rows)
    return json_response(await worker_of(request).read(partial(page, limit=limit, cursor=cursor)))


@router.get(
    "/statements/{number}",
    summary="Fetch a statement",
    **_reading(Statement, "The statement.", _NO_STATEMENT),
)
async def fetch_statement(request: Request, number: _Number) -> Response:
    """It never changes. It is not a tax invoice. Needs the `finance` or `audit` role.

    `decimals` are Unicode CLDR's, from Babel, and 2 for an unknown code. For some currencies they
    are fewer than ISO 4217's: the Iraqi dinar has 0.
    """
    row = await worker_of(request).read(partial(store.statement_row, number=number))
    return json_response(store.as_statement(row))


@router.get(
    "/statements/{number}/proof",
    summary="Prove that a statement is in the log",
    **_reading(InclusionProof, "The proof.", _NO_STATEMENT | {409: "The statement is damaged."}),
)
async def prove_statement(request: Request, number: _Number, size: LogSize = None) -> Response:
    """It is in each checkpoint from after its close. Needs the `finance` or `audit` role."""

    def prove(connection: Connection) -> InclusionProof:
        return prove_leaf(connection, leaf_of(store.statement_row(connection, number)), size)

    return json_response(await worker_of(request).read(prove))


@router.put(
    "/credits/{id}",
    summary="Give a credit, or undo one",
    dependencies=[FINANCE, KNOWN_QUERY],
    **documented(
        {201: (StoredCredit, "It is stored."), 200: (StoredCredit, "The same call had stored it.")},
        body=Credit,
        examples=_CREDIT_EXAMPLES,
        errors={409: "Another credit has this id, or the credit is reversed already."},
    ),
)
async def give_credit(request: Request, name: Id) -> Response:
    """It goes on the statement of the period in which it is made. It frees no budget, and leaves
    the spend report as it is. A retry is safe. Needs the `finance` role.

    The amount is not limited to what was charged. A credit can be undone once, and a reversal
    cannot be undone.
    """
    worker, key_id = worker_of(request), request.scope.get("key_id")
    sent = to_struct(read_fields(await read_body(request, SMALL_BYTES), exact=["amount"]), Credit)
    work = partial(put_credit, worker.database, worker.settings, name, sent, key_id)
    credit, created = await worker.component(credit_executor).run(work)
    return json_response(credit, 201 if created else 200)


@router.get("/credits", summary="List credits", **_reading(CreditPage, "One page."))
async def list_credits(
    request: Request, advertiser: _Advertiser = None, limit: Limit = 50, cursor: Cursor = None
) -> Response:
    """With their reversals, oldest first. Needs the `finance` or `audit` role."""
    advertiser = advertiser_filter(advertiser, "/advertiser")
    query = partial(store.credit_page, advertiser=advertiser, limit=limit, cursor=cursor)
    return json_response(await worker_of(request).read(query))


feature = Feature(router, [close_executor, credit_executor])
