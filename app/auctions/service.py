"""Serves auctions: clears each without stalling others, stores it, and only then answers."""

import asyncio
from collections.abc import Iterator, Sequence
from functools import partial
from time import perf_counter

from app.auctions import store
from app.auctions.ad_cache import AdCache
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.eligibility import EligibleAds
from app.auctions.record import Record
from app.auctions.request import AuctionRequest, read_request, require_same, split_batch
from app.budgets.cache import CampaignTrackers
from app.core.errors import ClearslotError, NotFoundError, WorkLimitError
from app.web.worker import SMALL_BYTES, Worker
from clearslot.wire.auctions import Answer, BatchResult
from engine.ads import WorkLimit

_QUICK_STEPS = 2_000_000  # the most solver work that may run on the event loop: a few milliseconds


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


_QUICK_STEPS = 2_000_000  # the most solver work that may run on the event loop: a few milliseconds


class AuctionService:
    def __init__(self, worker: Worker) -> None:
        self._worker, self._settings = worker, worker.settings
        self._metrics = AuctionMetrics(worker)
        self._ads = worker.component(AdCache)
        self._trackers = worker.component(CampaignTrackers)

    async def serve_one(self, body: bytes) -> tuple[int, Answer]:
        request = await self._worker.by_size(len(body), partial(self._read, body))
        try:
            cleared = await self._clear_soon(request, await self._ads.eligible(request))
        except WorkLimitError:
            if (earlier := await self._stored_before(request)) is None:
                raise
        else:
            (earlier,) = await self._store([cleared])
            if earlier is None:
                return 201, cleared.answer
        size = max(len(body), len(earlier.request))
        return 200, await self._worker.by_size(size, partial(self._answer_retry, request, earlier))

    async def serve_batch(self, body: bytes) -> list[BatchResult]:
        executor = self._worker.executor_for(len(body))
        requests = await executor.run(partial(self._read_batch, body))
        valid = [request for request in requests if isinstance(request, AuctionRequest)]
        eligibles = await asyncio.gather(*map(self._ads.eligible, valid))
        items = await executor.run(partial(self._clear_batch, requests, iter(eligibles)))
        stored = iter(
            await self._store([item for item in items if isinstance(item, ClearedAuction)])
        )
        earlier = [next(stored) if isinstance(item, ClearedAuction) else None for item in items]
        for place, request in enumerate(requests):
            if isinstance(request, AuctionRequest) and isinstance(items[place], WorkLimitError):
                earlier[place] = await self._stored_before(request)

        def results() -> list[BatchResult]:
            return list(map(self._batch_result, requests, items, earlier))

        return await executor.run(results) if any(earlier) else results()

    async def _stored_before(self, request: AuctionRequest) -> Record | None:
        """A retry gets its first answer, even if edits to its ads have since made it too hard."""
        try:
            return await self._worker.read(partial(store.fetch, auction_id=request.id or ""))
        except NotFoundError:
            return None

    def _read(self, body: bytes) -> AuctionRequest:
        started = perf_counter()
        request = read_request(body, self._settings)
        self._metrics.parse.observe(perf_counter() - started)
        return request

    def _read_batch(self, body: bytes) -> list[AuctionRequest | ClearslotError]:
        requests: list[AuctionRequest | ClearslotError] = []
        for item in split_batch(body, self._settings):
            try:
                requests.append(self._read(item))
            except ClearslotError as error:
                requests.append(error)
        return requests

    async def _clear_soon(
        self, request: AuctionRequest, eligible: EligibleAds | None
    ) -> ClearedAuction:
        steps, size = self._settings.solver_budget, len(request.body)
        if eligible:  # a short request may name large ads
            size += eligible.cells // 2
        if size <= SMALL_BYTES:
            try:
                return self._clear(request, eligible, WorkLimit(min(steps, _QUICK_STEPS)))
            except WorkLimitError:
                pass
        executor = self._worker.executor_for(size)
        return await executor.run(partial(self._clear, request, eligible, WorkLimit(steps)))

    def _clear(
        self, request: AuctionRequest, eligible: EligibleAds | None, limit: WorkLimit
    ) -> ClearedAuction:
        started = perf_counter()
        cleared = clear_new(request, self._settings.currency, limit, eligible=eligible)
        self._metrics.solve.observe(perf_counter() - started)
        return cleared

    def _clear_batch(
        self,
        requests: list[AuctionRequest | ClearslotError],
        eligibles: Iterator[EligibleAds | None],
    ) -> list[ClearedAuction | ClearslotError]:
        """The auctions share one limit. Each may use half of what is left, so none starves."""
        shared = self._settings.solver_budget
        quick = min(shared, _QUICK_STEPS)
        items: list[ClearedAuction | ClearslotError] = []
        for request in requests:
            if isinstance(request, ClearslotError):
                items.append(request)
                continue
            allowed = max(quick, shared // 2)
            limit = WorkLimit(allowed)
            try:
                items.append(self._clear(request, next(eligibles), limit))
            except ClearslotError as error:
                items.append(error)
            shared -= allowed - max(limit.left, 0)
        return items

    async def _store(self, new: list[ClearedAuction]) -> Sequence[Record | None]:
        started = perf_counter()
        results = await self._worker.writer.write(store.store, new)
        self._metrics.store.observe(perf_counter() - started)
        for cleared, earlier in zip(new, results, strict=True):
            if earlier is None:
                self._metrics.count_auction(cleared.answer, fell_back=cleared.fell_back)
                if cleared.record.resolution:
                    self._trackers.count_wins(cleared.campaign_wins(), cleared.created_at)
        return results

    def _answer_retry(self, request: AuctionRequest, earlier: Record) -> Answer:
        require_same(request, earlier, self._settings.currency)
        self._metrics.repeats.inc()
        return earlier.answer()

    def _batch_result(
        self,
        request: AuctionRequest | ClearslotError,
        item: ClearedAuction | ClearslotError,
        earlier: Record | None,
    ) -> BatchResult:
        try:
            if earlier and isinstance(request, AuctionRequest):
                return BatchResult(200, self._answer_retry(request, earlier))
            if isinstance(item, ClearslotError):
                raise item
            return BatchResult(201, item.answer)
        except ClearslotError as error:
            self._worker.refusals.labels(error.reason).inc()
            return BatchResult(error.status, problem=error.problem())
