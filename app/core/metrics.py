"""Prometheus metrics. Under several workers, set PROMETHEUS_MULTIPROC_DIR before importing this."""

import os

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)


class Metrics:
    """One worker's metrics. Each feature makes its own here."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()

    def counter(self, name: str, about: str, *labels: str) -> Counter:
        return Counter(name, about, labels, "clearslot", registry=self._registry)

    def histogram(self, name: str, about: str, *labels: str) -> Histogram:
        return Histogram(
            name, about, labels, "clearslot", registry=self._registry, buckets=_BUCKETS
        )

    def exposition(self) -> bytes:
        if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            return generate_latest(self._registry)
        all_workers = CollectorRegistry()
        MultiProcessCollector(all_workers)  # type: ignore[no-untyped-call]
        return generate_latest(all_workers)
