"""Prometheus metrics. Under several workers, set PROMETHEUS_MULTIPROC_DIR before importing this."""

import os
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from app.auctions.schemas import Answer

_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        stages = self._histogram("stage_seconds", "Time in each stage of an auction.", "stage")
        self.parse, self.solve, self.store = map(stages.labels, ("parse", "solve", "store"))
        requests = self._histogram("request_seconds", "Time to answer.", "route", "status")
        self.requests = cache(requests.labels)
        self.repeats = self._counter("repeats", "Retries answered from the stored record.")
        self.refusals = self._counter("refusals", "Requests and batch items refused.", "reason")
        self.events = self._counter("events", "Billing events.", "status")
        self._auctions = self._counter("auctions", "Auctions stored.")
        self._offered = self._counter("slots_offered", "Slots in stored auctions.")
        self._sold = self._counter("slots_sold", "Slots sold in stored auctions.")
        self._fallbacks = self._counter("exact_fallbacks", "Auctions that floats could not settle.")

    def count_auction(self, answer: Answer, *, fell_back: bool) -> None:
        self._auctions.inc()
        self._offered.inc(len(answer.slots))
        self._sold.inc(answer.sold)
        if fell_back:
            self._fallbacks.inc()

    def exposition(self) -> bytes:
        if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            return generate_latest(self._registry)
        all_workers = CollectorRegistry()
        MultiProcessCollector(all_workers)  # type: ignore[no-untyped-call]
        return generate_latest(all_workers)

    def _counter(self, name: str, about: str, *labels: str) -> Counter:
        return Counter(name, about, labels, "clearslot", registry=self._registry)

    def _histogram(self, name: str, about: str, *labels: str) -> Histogram:
        return Histogram(
            name, about, labels, "clearslot", registry=self._registry, buckets=_BUCKETS
        )
