"""What is counted of billing."""

from app.web.worker import Worker


class BillingMetrics:
    def __init__(self, worker: Worker) -> None:
        self.events = worker.metrics.counter("events", "Billing events.", "status")
