"""Serves auctions: clears each without stalling others, stores it, and only then answers.

Small auctions that arrive in one turn of the event loop take each step together, and share one
commit. Python runs faster when it repeats itself, and a lone caller waits for nobody. Large or hard
auctions, and batches, take the same steps on a thread.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter

from msgspec import Struct

from app.auctions import store
from app.auctions.ad_cache import AdCache
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.eligibility import EligibleAds
from app.auctions.record import Record
from app.auctions.request import AuctionRequest, read_request, require_same, split_batch
from app.budgets.cache import CampaignTrackers
from app.core.errors import ClearslotError, NotFoundError, UnexpectedError, WorkLimitError
from app.web.worker import SMALL_BYTES, Worker
from clearslot.wire.auctions import Answer, BatchResult
from engine.ads import WorkLimit

_QUICK_STEPS = 2_000_000  # the most solver work that may run on the event loop: a few milliseconds


class _Call(Struct):
    """One auction on its way. Each step fills in a field, or else `error`."""

    body: bytes
    request: AuctionRequest | None = None
    eligible: EligibleAds | None = None
    cleared: ClearedAuction | None = None
    earlier: Record | None = None  # the stored auction that already has its id
    error: BaseException | None = None

    @property
    def is_open(self) -> bool:
        """Whether it has still to be cleared."""
        return self.cleared is None and self.error is None

    @property
    def lacks_ads(self) -> bool:
        return self.eligible is None and self.request is not None and self.request.names_stored

    @property
    def size(self) -> int:
        """A measure of its work, in bytes. A short request may name large ads."""
        return len(self.body) + (self.eligible.cells // 2 if self.eligible else 0)


_Waiting = list[tuple[_Call, "asyncio.Future[None]"]]


class AuctionService:
    def __init__(self, worker: Worker) -> None:
        self._worker, self._settings = worker, worker.settings
        self._loop = asyncio.get_running_loop()
        self._ads = worker.component(AdCache)
        self._trackers = worker.component(CampaignTrackers)
        self._metrics = _AuctionMetrics(worker)
        self._this_turn: _Waiting = []

    async def serve_one(self, body: bytes) -> tuple[int, Answer]:
        """Returns the status and the answer, once the auction is durable."""
        call = _Call(body)
        if len(body) <= SMALL_BYTES:
            await self._join_turn(call)
            if call.is_open and call.lacks_ads:
                await self._load_ads(call)
                await self._join_turn(call)
        if call.is_open:
            await self._serve_on_thread([call], call.size, self._clear_alone)
        if call.earlier is None:
            return self._result(call)
        size = max(len(body), len(call.earlier.request))
        return await self._worker.by_size(size, partial(self._result, call))

    async def serve_batch(self, body: bytes) -> list[BatchResult]:
        executor = self._worker.executor_for(len(body))
        calls = list(map(_Call, await executor.run(partial(split_batch, body, self._settings))))
        await self._serve_on_thread(calls, len(body), self._clear_batch)

        def results() -> list[BatchResult]:
            return list(map(self._batch_result, calls))

        return await executor.run(results) if any(call.earlier for call in calls) else results()

    def _join_turn(self, call: _Call) -> "asyncio.Future[None]":
        """The future is done once the auction is stored, has failed, or needs more than a turn."""
        if not self._this_turn:
            self._loop.call_soon(self._serve_turn)
        self._this_turn.append((call, done := self._loop.create_future()))
        return done

    def _serve_turn(self) -> None:
        waiting, self._this_turn = self._this_turn, []
        calls = [call for call, _ in waiting]
        for step in (self._read, self._find_ads, self._clear_if_quick):
            _each(step, calls)
        _release([item for item in waiting if item[0].cleared is None])
        if cleared := [item for item in waiting if item[0].cleared is not None]:
            self._store([call for call, _ in cleared]).add_done_callback(
                lambda _: _release(cleared)
            )

    async def _serve_on_thread(
        self, calls: list[_Call], size: int, clear: Callable[[list[_Call]], None]
    ) -> None:
        if any(call.request is None for call in calls):
            await self._worker.executor_for(size).run(partial(_each, self._read, calls))
        await asyncio.gather(*(self._load_ads(call) for call in calls if call.is_open))
        size = max([size, *(call.size for call in calls)])
        await self._worker.executor_for(size).run(partial(clear, calls))
        if cleared := [call for call in calls if call.cleared]:
            await self._store(cleared)
        for call in calls:
            # A retry gets its first answer, even if edits to its ads have since made it too hard.
            if isinstance(call.error, WorkLimitError) and call.request and call.request.id:
                with suppress(NotFoundError):
                    fetch = partial(store.fetch, auction_id=call.request.id)
                    call.earlier, call.error = await self._worker.read(fetch), None

    def _read(self, call: _Call) -> None:
        if call.request is None:
            started = perf_counter()
            call.request = read_request(call.body, self._settings)
            self._metrics.parse.observe(perf_counter() - started)

    def _find_ads(self, call: _Call) -> None:
        if call.request and call.lacks_ads:
            call.eligible = self._ads.find(call.request)

    async def _load_ads(self, call: _Call) -> None:
        if call.request and call.lacks_ads:
            call.eligible = await self._ads.load(call.request)

    def _clear(self, call: _Call, limit: WorkLimit) -> None:
        assert call.request is not None
        started = perf_counter()
        call.cleared = clear_new(call.request, self._settings.currency, limit, None, call.eligible)
        self._metrics.solve.observe(perf_counter() - started)

    def _clear_if_quick(self, call: _Call) -> None:
        if call.size <= SMALL_BYTES and not call.lacks_ads:
            try:  # noqa: SIM105
                self._clear(call, WorkLimit(min(self._settings.solver_budget, _QUICK_STEPS)))
            except WorkLimitError:
                pass  # it stays open, and goes to a thread

    def _clear_alone(self, calls: list[_Call]) -> None:
        _each(partial(self._clear, limit=WorkLimit(self._settings.solver_budget)), calls)

    def _clear_batch(self, calls: list[_Call]) -> None:
        """The auctions share one limit. Each may use half of what is left, so none starves."""
        left = self._settings.solver_budget
        quick = min(left, _QUICK_STEPS)
        for call in calls:
            limit = WorkLimit(allowed := max(quick, left // 2))
            _each(partial(self._clear, limit=limit), [call])
            left -= allowed - max(limit.left, 0)

    def _store(self, calls: list[_Call]) -> "asyncio.Future[Sequence[Record | None]]":
        """Starts one commit of cleared auctions. Their calls have its result before any waiter."""
        new, started = [call.cleared for call in calls if call.cleared], perf_counter()

        def note_results(commit: "asyncio.Future[Sequence[Record | None]]") -> None:
            if error := UnexpectedError() if commit.cancelled() else commit.exception():
                for call in calls:
                    call.error = error
                return
            stored = []
            for call, cleared, earlier in zip(calls, new, commit.result(), strict=True):
                call.earlier = earlier
                stored += [cleared] if earlier is None else []
            self._metrics.count_stored(stored, perf_counter() - started)
            for cleared in stored:
                if cleared.record.resolution:
                    self._trackers.count_wins(cleared.campaign_wins(), cleared.created_at)

        commit = self._worker.writer.write(store.insert, new)
        commit.add_done_callback(note_results)
        return commit

    def _result(self, call: _Call) -> tuple[int, Answer]:
        if call.error:
            raise call.error
        if call.earlier and call.request:
            require_same(call.request, call.earlier, self._settings.currency)
            self._metrics.repeats.inc()
            return 200, call.earlier.answer()
        assert call.cleared is not None
        return 201, call.cleared.answer

    def _batch_result(self, call: _Call) -> BatchResult:
        try:
            return BatchResult(*self._result(call))
        except ClearslotError as error:
            self._worker.refusals.labels(error.reason).inc()
            return BatchResult(error.status, problem=error.problem())


class _AuctionMetrics:
    def __init__(self, worker: Worker) -> None:
        counter, histogram = worker.metrics.counter, worker.metrics.histogram
        stages = histogram("stage_seconds", "Time in each stage of an auction.", "stage")
        self.parse, self.solve, self._store = map(stages.labels, ("parse", "solve", "store"))
        self.repeats = counter("repeats", "Retries answered from the stored record.")
        self._auctions = counter("auctions", "Auctions stored.")
        self._offered = counter("slots_offered", "Slots in stored auctions.")
        self._sold = counter("slots_sold", "Slots sold in stored auctions.")
        self._fallbacks = counter("exact_fallbacks", "Auctions that floats could not settle.")

    def count_stored(self, auctions: list[ClearedAuction], seconds: float) -> None:
        for _ in auctions:
            self._store.observe(seconds)
        self._auctions.inc(len(auctions))
        self._offered.inc(sum([len(cleared.slots) for cleared in auctions]))
        self._sold.inc(sum([len(cleared.winners) for cleared in auctions]))
        self._fallbacks.inc(sum([cleared.fell_back for cleared in auctions]))


def _each(step: Callable[[_Call], None], calls: list[_Call]) -> None:
    """Takes a step for each call that is still open. One call's error spoils no other."""
    for call in calls:
        if call.error is None:
            try:
                step(call)
            except Exception as error:
                call.error = error


def _release(waiting: _Waiting) -> None:
    for _, done in waiting:
        if not done.done():  # a server that stops may have cancelled its caller
            done.set_result(None)
