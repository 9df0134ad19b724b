"""Serving auctions: clear each without stalling others, store it, and only then answer."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter

from app.auctions import queries
from app.auctions.clearing import Cleared, clear_new
from app.auctions.metrics import AuctionMetrics
from app.auctions.record import Record
from app.auctions.request import read_request, split_batch, stored_request
from app.core.errors import ClearslotError, ConflictError, OverBudgetError
from app.web.worker import SMALL_BYTES, Worker
from clearslot.wire.auctions import Answer, BatchResult
from clearslot.wire.problems import Fault
from engine.ads import Budget

_QUICK_STEPS = 2_000_000  # the most solver work that may run on the event loop: a few milliseconds


async def serve_one(worker: Worker, body: bytes) -> tuple[int, Answer]:
    cleared = await _clear_soon(worker, body)
    (earlier,) = await _store(worker, [cleared])
    if earlier is None:
        return 201, cleared.answer
    size = max(len(body), len(earlier.request))
    return 200, await worker.by_size(size, partial(_answer_retry, worker, cleared, earlier))


async def serve_batch(worker: Worker, body: bytes) -> list[BatchResult]:
    lane = worker.lane_for(len(body))
    items = await lane.run(partial(_clear_batch, worker, body))
    stored = iter(await _store(worker, [item for item in items if isinstance(item, Cleared)]))
    pairs = [(item, next(stored) if isinstance(item, Cleared) else None) for item in items]

    def results() -> list[BatchResult]:
        return [_batch_result(worker, *pair) for pair in pairs]

    return await lane.run(results) if any(earlier for _, earlier in pairs) else results()


async def _clear_soon(worker: Worker, body: bytes) -> Cleared:
    steps = worker.settings.solver_budget
    if len(body) <= SMALL_BYTES:
        with suppress(OverBudgetError):
            return _clear(worker, body, Budget(min(steps, _QUICK_STEPS)))
    return await worker.lane_for(len(body)).run(partial(_clear, worker, body, Budget(steps)))


def _clear(worker: Worker, body: bytes, budget: Budget) -> Cleared:
    started = perf_counter()
    request = read_request(body, worker.settings)
    parsed = perf_counter()
    cleared = clear_new(request, worker.settings.currency, budget)
    metrics = worker.part(AuctionMetrics)
    metrics.parse.observe(parsed - started)
    metrics.solve.observe(perf_counter() - parsed)
    return cleared


def _clear_batch(worker: Worker, body: bytes) -> list[Cleared | ClearslotError]:
    """The auctions share one budget. Each may use half of what is left, so none starves."""
    shared = worker.settings.solver_budget
    quick = min(shared, _QUICK_STEPS)
    items: list[Cleared | ClearslotError] = []
    for item in split_batch(body, worker.settings):
        allowed = max(quick, shared // 2)
        budget = Budget(allowed)
        try:
            items.append(_clear(worker, item, budget))
        except ClearslotError as error:
            items.append(error)
        shared -= allowed - max(budget.left, 0)
    return items


async def _store(worker: Worker, new: list[Cleared]) -> Sequence[Record | None]:
    started = perf_counter()
    results = await worker.writer.write(queries.store, new)
    metrics = worker.part(AuctionMetrics)
    metrics.store.observe(perf_counter() - started)
    for cleared, earlier in zip(new, results, strict=True):
        if earlier is None:
            metrics.count_auction(cleared.answer, fell_back=cleared.fell_back)
    return results


def _answer_retry(worker: Worker, cleared: Cleared, earlier: Record) -> Answer:
    if cleared.record.request != earlier.request:
        now, then = (
            request.meaning(worker.settings.currency)
            for request in (read_request(cleared.record.request, None), stored_request(earlier))
        )
        if changed := [field for field in now if now[field] != then[field]]:
            detail = (
                f"This id is taken by a request that differs in its {' and '.join(changed)}. "
                "Use a new id, or repeat that request."
            )
            raise ConflictError(detail, [Fault("/id", detail)])
    worker.part(AuctionMetrics).repeats.inc()
    return earlier.answer()


def _batch_result(
    worker: Worker, item: Cleared | ClearslotError, earlier: Record | None
) -> BatchResult:
    try:
        if isinstance(item, ClearslotError):
            raise item
        if earlier is None:
            return BatchResult(201, item.answer)
        return BatchResult(200, _answer_retry(worker, item, earlier))
    except ClearslotError as error:
        worker.refusals.labels(error.reason).inc()
        return BatchResult(error.status, problem=error.problem())
