"""What is counted of billing."""

from collections import Counter
from collections.abc import Sequence
from typing import get_args

from app.web.worker import Worker
from clearslot.wire.billing import EventResult, Status


class BillingMetrics:
    def __init__(self, worker: Worker) -> None:
        events = worker.metrics.counter("events", "Billing events.", "status")
        # All from the start, since a rate cannot see the first step of a series that is new.
        self._events = {status: events.labels(status) for status in get_args(Status)}
        self._cut = worker.metrics.counter("charges_cut", "Charges that a budget cut.")

    def count(self, results: Sequence[EventResult]) -> None:
        for status, count in Counter([result.status for result in results]).items():
            self._events[status].inc(count)
        if cut := sum([result.status == "charged" for result in results if result.waived]):
            self._cut.inc(cut)
