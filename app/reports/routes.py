"""The route of the spend report."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from sqlalchemy import Connection

from app.access.authorization import AUDIT
from app.billing.entries import LedgerFilterQuery
from app.core.errors import InvalidError
from app.reports import spend
from app.reports.totals import TotalsUpdater
from app.web.bodies import json_response
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY
from app.web.worker import Feature, worker_of
from clearslot.wire.billing import SpendReport

router = APIRouter(prefix="/v1/reports", tags=["Billing"])

_GROUP_BY = f"Any of {', '.join(f'`{name}`' for name in spend.GROUPS)}, with commas."
_COLUMNS = "The CSV's columns, with commas: any of the fields that a row has in JSON."


@router.get(
    "/spend",
    summary="Report spend and sales",
    dependencies=[AUDIT, KNOWN_QUERY],
    **documented({200: ([SpendReport, "text/csv"], "The totals.")}),
)
async def report_spend(
    request: Request,
    selection: LedgerFilterQuery,
    group_by: Annotated[str | None, Query(description=_GROUP_BY)] = None,
    form: Annotated[
        Literal["json", "csv"], Query(alias="format", description="`csv` suits a spreadsheet.")
    ] = "json",
    columns: Annotated[str | None, Query(description=_COLUMNS)] = None,
) -> Response:
    """Totals by advertiser and currency, selected by `occurred_at`. Needs the `audit` role.

    A grouped report has at most 100,000 rows. Winners with no campaign, and entries of version 1.0
    with no ad, are counted under `null`. In the CSV, a name that a spreadsheet would run as a
    formula has an apostrophe in front.

    It counts every event that was answered before it, so it is a 503 if events wait to be counted
    and the database takes no writes. It comes from running totals, and reads entries only for an
    end that is not a whole quarter hour, or by `query` for what is not a whole day in UTC. By
    `query` with `slot`, `placement` or `product`, it reads all of its period.
    """
    if columns and form != "csv":
        raise InvalidError.at("/columns", "This is only for a CSV file. Add format=csv.")
    worker, groups = worker_of(request), spend.read_groups(group_by)
    names = spend.read_columns(columns, groups)

    def answer(connection: Connection) -> Response:  # off the event loop, since it may be long
        rows = spend.spend_rows(connection, selection, groups)
        if form == "json":
            return json_response(SpendReport(rows))
        headers = {"Content-Disposition": 'attachment; filename="spend.csv"'}
        return Response(spend.to_csv(rows, names), headers=headers, media_type="text/csv")

    await worker.component(TotalsUpdater).catch_up()
    return await worker.report(answer)


feature = Feature(router, [TotalsUpdater])
