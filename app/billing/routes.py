"""Routes that bill events and report spend."""

from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from app.access.dependencies import AUDIT, SERVE
from app.billing import report
from app.billing.ledger import read_events, record_events
from app.billing.metrics import BillingMetrics
from app.web.feature import Feature
from app.web.messages import json_response, read_body
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY, InPeriod, advertiser_filter
from app.web.worker import worker_of
from clearslot.wire.billing import EventResults, Events, SpendReport

router = APIRouter(prefix="/v1", tags=["Billing"])

_EXAMPLES = {
    kind: {
        "summary": summary,
        "description": "Put in the `id` from an auction's answer.",
        "value": {"events": [{"auction": "AUCTION-ID", "slot": "top", "type": kind}]},
    }
    for kind, summary in (
        ("click", "A click"),
        ("impression", "An impression"),
        ("void", "Credit a fraudulent click"),
    )
}
_SPEND = documented({200: (SpendReport, "The totals.")})
_SPEND["responses"][200]["content"]["text/csv"] = {"schema": {"type": "string"}}


@router.post(
    "/events",
    summary="Bill impressions and clicks",
    dependencies=[SERVE, KNOWN_QUERY],
    **documented(
        {200: (EventResults, "A result for each event.")}, body=Events, examples=_EXAMPLES
    ),
)
async def report_events(request: Request) -> Response:
    """A win is charged at most once, so a retry is safe. Needs the `serve` role."""
    worker, body = worker_of(request), await read_body(request)
    reports = await worker.by_size(len(body), partial(read_events, body, worker.settings))
    results = await worker.writer.write(record_events, reports)
    for result in results:
        worker.part(BillingMetrics).events.labels(result.status).inc()
    return json_response(EventResults(list(results)))


@router.get("/reports/spend", summary="Report spend", dependencies=[AUDIT, KNOWN_QUERY], **_SPEND)
async def report_spend(
    request: Request,
    period: InPeriod,
    advertiser: Annotated[str | None, Query(description="Only this advertiser.")] = None,
    form: Annotated[
        Literal["json", "csv"], Query(alias="format", description="`csv` suits a spreadsheet.")
    ] = "json",
) -> Response:
    """Totals by advertiser and currency, selected by `occurred_at`. Needs the `audit` role."""
    advertiser = advertiser_filter(advertiser, "/advertiser")
    query = partial(report.spend, period=period, advertiser=advertiser)
    rows = await worker_of(request).report(query)
    if form == "json":
        return json_response(SpendReport(rows))
    headers = {"Content-Disposition": 'attachment; filename="spend.csv"'}
    return Response(report.to_csv(rows), headers=headers, media_type="text/csv")


feature = Feature(router, [BillingMetrics])
