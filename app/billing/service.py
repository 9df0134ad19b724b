"""Bills events for a worker. Every route that takes events goes through `BillingService.bill`."""

from collections import Counter
from collections.abc import Sequence
from typing import get_args

from app.billing.events import ReceivedEvent
from app.billing.ledger import bill_events
from app.budgets.cache import CampaignTrackers
from app.budgets.store import BudgetUpdates
from app.listings.click_rates import ClickRates
from app.web.worker import Worker
from clearslot.wire.billing import EventResult, Status

_BAD_TOKEN = EventResult("unknown", detail="This token is not one that the service gave out.")


class BillingService:
    """Bills a worker's events, and keeps its budgets and click rates up to date with them."""

    def __init__(self, worker: Worker) -> None:
        self._writer = worker.writer
        self._trackers = worker.component(CampaignTrackers)
        self._click_rates = worker.component(ClickRates)
        events = worker.metrics.counter("events", "Billing events.", "status")
        # Every status has a series from the start, since a rate misses a new series' first step.
        self._events = {status: events.labels(status) for status in get_args(Status)}
        self._cut = worker.metrics.counter("charges_cut", "Charges that a budget cut.")

    async def bill(self, events: Sequence[ReceivedEvent | None]) -> list[EventResult]:
        """Commits events, and tells budgets and click rates. None stands for a bad token."""
        good = list(filter(None, events))
        billed = await self._writer.write(bill_events, good) if good else ()
        if balances := [balance for event in billed for balance in event.balances]:
            self._trackers.update(BudgetUpdates(balances, {}))  # other workers hear within a second
        for event in billed:
            if event.paid_click:
                self._click_rates.count_charge(*event.paid_click)
        results = [event.result for event in billed]
        if len(good) < len(events):
            in_turn = iter(results)
            results = [next(in_turn) if event else _BAD_TOKEN for event in events]
        self._count(results)
        return results

    def _count(self, results: Sequence[EventResult]) -> None:
        for status, count in Counter([result.status for result in results]).items():
            self._events[status].inc(count)
        if cut := sum([result.status == "charged" for result in results if result.waived]):
            self._cut.inc(cut)
