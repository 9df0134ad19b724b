"""What is counted and timed of auctions."""

from app.web.worker import Worker
from clearslot.wire.auctions import Answer


class AuctionMetrics:
    def __init__(self, worker: Worker) -> None:
        counter, histogram = worker.metrics.counter, worker.metrics.histogram
        stages = histogram("stage_seconds", "Time in each stage of an auction.", "stage")
        self.parse, self.solve, self.store = map(stages.labels, ("parse", "solve", "store"))
        self.repeats = counter("repeats", "Retries answered from the stored record.")
        self._auctions = counter("auctions", "Auctions stored.")
        self._offered = counter("slots_offered", "Slots in stored auctions.")
        self._sold = counter("slots_sold", "Slots sold in stored auctions.")
        self._fallbacks = counter("exact_fallbacks", "Auctions that floats could not settle.")

    def count_auction(self, answer: Answer, *, fell_back: bool) -> None:
        self._auctions.inc()
        self._offered.inc(len(answer.slots))
        self._sold.inc(answer.sold)
        if fell_back:
            self._fallbacks.inc()
