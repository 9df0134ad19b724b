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

from more_itertools import constrained_batches
from msgspec import Struct

from app.access.secrets import Secrets
from app.access.tokens import make_token
from app.auctions import store
from app.auctions.ad_cache import AdCache
from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.eligibility import EligibleAds
from app.auctions.record import Record
from app.auctions.request import (
    AuctionRequest,
    gets_tokens,
    read_request,
    recorded_placement,
    require_same,
    split_batch,
    summary_of,
)
from app.budgets.cache import CampaignTrackers
from app.core import clock
from app.core.errors import (
    ClearslotError,
    InvalidError,
    NotFoundError,
    UnexpectedError,
    UnknownPlacementError,
    WorkLimitError,
)
from app.listings.click_rates import ClickRates
from app.web.worker import SMALL_BYTES, Worker
from clearslot.wire.auctions import Answer, BatchResult
from engine.ads import WorkLimit

_QUICK_STEPS = 2_000_000  # the most solver work that may run on the event loop: a few milliseconds
# Requests that take a step together must fit the processor's cache once they are decoded.
_GROUP_BYTES = 32 * 1024


class _AuctionJob(Struct):
    """One auction on its way. Each step fills in a field, or else `error`."""

    body: bytes
    request: AuctionRequest | None = None
    eligible: EligibleAds | None = None
    cleared: ClearedAuction | None = None
    earlier: Record | None = None  # the stored auction that already has its id
    error: BaseException | None = None
    gets_tokens: bool = False

    @property
    def is_open(self) -> bool:
        """Whether it has still to be cleared."""
        return self.cleared is None and self.error is None

    @property
    def lacks_ads(self) -> bool:
        return self.eligible is None and self.request is not None and self.request.uses_stored

    @property
    def may_be_refused_wrongly(self) -> bool:
        """Whether its refusal may rest on stored ads or a placement, and not on its own bytes.

        A placement may just have been made elsewhere, and a retry is owed its first answer. Looking
        for the key, without decoding, keeps every other refusal quick.
        """
        return isinstance(self.error, WorkLimitError) or (
            isinstance(self.error, InvalidError) and b'"placement"' in self.body
        )

    @property
    def size(self) -> int:
        """A measure of its work, in bytes. A short request may name large ads."""
        return len(self.body) + (self.eligible.cells // 2 if self.eligible else 0)


_Waiting = list[tuple[_AuctionJob, "asyncio.Future[None]"]]


class AuctionService:
    """Takes a worker's auctions from their bytes to their answers. Start at `serve_one`."""

    def __init__(self, worker: Worker) -> None:
        self._worker, self._settings = worker, worker.settings
        self._loop = asyncio.get_running_loop()
        self._ads = worker.component(AdCache)
        self._trackers = worker.component(CampaignTrackers)
        self._click_rates = worker.component(ClickRates)
        self._secrets = worker.component(Secrets)
        self._metrics = _AuctionMetrics(worker)
        self._this_turn: _Waiting = []

    async def serve_one(self, body: bytes) -> tuple[int, Answer]:
        """Returns the status and the answer, once the auction is durable."""
        job = _AuctionJob(body)
        if len(body) <= SMALL_BYTES:
            await self._join_turn(job)
            if job.is_open and job.lacks_ads:
                await self._load_ads(job)
                await self._join_turn(job)
        if job.is_open or job.may_be_refused_wrongly:
            await self._serve_on_thread([job], job.size, self._clear_alone)
        if job.earlier is None:
            return self._result(job)
        size = max(len(body), len(job.earlier.request))
        return await self._worker.by_size(size, partial(self._result, job))

    async def serve_batch(self, body: bytes) -> list[BatchResult]:
        executor = self._worker.executor_for(len(body))
        jobs = list(
            map(_AuctionJob, await executor.run(partial(split_batch, body, self._settings)))
        )
        await self._serve_on_thread(jobs, len(body), self._clear_batch)

        def results() -> list[BatchResult]:
            return list(map(self._batch_result, jobs))

        return await executor.run(results) if any(job.earlier for job in jobs) else results()

    def _join_turn(self, job: _AuctionJob) -> "asyncio.Future[None]":
        """The future is done once the auction is stored, has failed, or needs more than a turn."""
        if not self._this_turn:
            self._loop.call_soon(self._serve_turn)
        self._this_turn.append((job, done := self._loop.create_future()))
        return done

    def _serve_turn(self) -> None:
        """Reads and clears the auctions that arrived in this turn, and starts their commit."""
        waiting, self._this_turn = self._this_turn, []
        jobs = [job for job, _ in waiting]
        for group in constrained_batches(jobs, _GROUP_BYTES, get_len=_body_size, strict=False):
            for step in (self._read, self._find_ads, self._clear_if_quick):
                _each(step, group)
        _release([item for item in waiting if item[0].cleared is None])
        if cleared := [item for item in waiting if item[0].cleared is not None]:
            self._store([job for job, _ in cleared]).add_done_callback(lambda _: _release(cleared))

    async def _serve_on_thread(
        self, jobs: list[_AuctionJob], size: int, clear: Callable[[list[_AuctionJob]], None]
    ) -> None:
        """Takes jobs through all the steps that they still lack, with the slow ones on a thread."""
        if any(job.request is None for job in jobs):
            await self._worker.executor_for(size).run(partial(_each, self._read, jobs))
        for job in jobs:
            if isinstance(job.error, UnknownPlacementError):
                await self._read_with_new_placements(job)
        await asyncio.gather(*(self._load_ads(job) for job in jobs if job.is_open))
        size = max([size, *(job.size for job in jobs)])
        await self._worker.executor_for(size).run(partial(clear, jobs))
        if cleared := [job for job in jobs if job.cleared]:
            await self._store(cleared)
        for job in jobs:
            if job.may_be_refused_wrongly:
                await self._find_first_answer(job)

    async def _read_with_new_placements(self, job: _AuctionJob) -> None:
        """Reads a request again, once this worker has heard of every placement."""
        try:
            job.request, job.error = await self._ads.read(job.body), None
            job.body = job.request.body
        except InvalidError as error:
            job.error = error

    async def _find_first_answer(self, job: _AuctionJob) -> None:
        """A retry gets its first answer, even if its ads or its placement would now refuse it."""
        if (name := summary_of(job.body).id) is None:
            return
        with suppress(NotFoundError, InvalidError):
            earlier = await self._worker.read(partial(store.fetch, auction_id=str(name)))
            if job.request is None:
                lookups = self._ads.lookups._replace(placement=recorded_placement(earlier))
                read = partial(read_request, job.body, self._settings, lookups)
                job.body = (await self._worker.by_size(len(job.body), read)).body
            job.earlier, job.error = earlier, None

    def _read(self, job: _AuctionJob) -> None:
        if job.request is None:
            started = perf_counter()
            job.request = read_request(job.body, self._settings, self._ads.lookups)
            job.body = job.request.body  # in which the user is hashed
            self._metrics.parse.observe(perf_counter() - started)

    def _find_ads(self, job: _AuctionJob) -> None:
        if job.request and job.lacks_ads:
            job.eligible = self._ads.find(job.request)

    async def _load_ads(self, job: _AuctionJob) -> None:
        if job.request and job.lacks_ads:
            job.eligible = await self._ads.load(job.request)

    def _clear(self, job: _AuctionJob, limit: WorkLimit) -> None:
        assert job.request is not None
        started, job.gets_tokens = perf_counter(), gets_tokens(job.request.auction)
        job.cleared = clear_new(job.request, self._settings.currency, limit, None, job.eligible)
        job.request = job.eligible = None  # quickest while the processor's cache has them
        self._metrics.solve.observe(perf_counter() - started)

    def _clear_if_quick(self, job: _AuctionJob) -> None:
        if job.size <= SMALL_BYTES and not job.lacks_ads:
            try:  # noqa: SIM105
                self._clear(job, WorkLimit(min(self._settings.solver_budget, _QUICK_STEPS)))
            except WorkLimitError:
                pass  # it stays open, and goes to a thread

    def _clear_alone(self, jobs: list[_AuctionJob]) -> None:
        _each(partial(self._clear, limit=WorkLimit(self._settings.solver_budget)), jobs)

    def _clear_batch(self, jobs: list[_AuctionJob]) -> None:
        """The auctions share one limit. Each may use half of what is left, so none starves."""
        left = self._settings.solver_budget
        quick = min(left, _QUICK_STEPS)
        for job in jobs:
            limit = WorkLimit(allowed := max(quick, left // 2))
            _each(partial(self._clear, limit=limit), [job])
            left -= allowed - max(limit.left, 0)

    def _store(self, jobs: list[_AuctionJob]) -> "asyncio.Future[Sequence[Record | None]]":
        """Starts one commit of cleared auctions. It fills in their jobs before it wakes anyone."""
        new, started = [job.cleared for job in jobs if job.cleared], perf_counter()

        def note_results(commit: "asyncio.Future[Sequence[Record | None]]") -> None:
            if error := UnexpectedError() if commit.cancelled() else commit.exception():
                for job in jobs:
                    job.error = error
                return
            stored = []
            for job, cleared, earlier in zip(jobs, new, commit.result(), strict=True):
                job.earlier = earlier
                stored += [cleared] if earlier is None else []
            self._metrics.count_stored(stored, perf_counter() - started)
            for cleared in stored:
                if cleared.record.resolution:
                    self._trackers.count_wins(cleared.campaign_wins(), cleared.created_at)
                if cleared.placement:
                    wins = cleared.click_wins()
                    self._click_rates.count_wins(cleared.placement.id, wins, cleared.created_at)

        commit = self._worker.writer.write(store.insert, new)
        commit.add_done_callback(note_results)
        return commit

    def _result(self, job: _AuctionJob) -> tuple[int, Answer]:
        if job.error:
            raise job.error
        if job.earlier:
            require_same(job.body, job.earlier, self._settings.currency)
            self._metrics.repeats.inc()
            answer = job.earlier.answer()
            if gets_tokens(summary_of(job.earlier.request)):
                self._add_tokens(answer, clock.from_stored_text(answer.created_at) or 0)
            return 200, answer
        assert job.cleared is not None
        if job.gets_tokens:
            self._add_tokens(job.cleared.answer, job.cleared.created_at)
        return 201, job.cleared.answer

    def _add_tokens(self, answer: Answer, created_at: int) -> None:
        secret = self._secrets.token_secret
        for slot in answer.slots:
            if slot.winner:
                slot.winner.token = make_token(secret, created_at, answer.id, slot.id)

    def _batch_result(self, job: _AuctionJob) -> BatchResult:
        try:
            return BatchResult(*self._result(job))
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


def _body_size(job: _AuctionJob) -> int:
    return len(job.body)


def _each(step: Callable[[_AuctionJob], None], jobs: Sequence[_AuctionJob]) -> None:
    """Takes a step for each job that is still open. One job's error spoils no other."""
    for job in jobs:
        if job.error is None:
            try:
                step(job)
            except Exception as error:
                job.error = error


def _release(waiting: _Waiting) -> None:
    for _, done in waiting:
        if not done.done():  # a server that stops may have cancelled its caller
            done.set_result(None)
