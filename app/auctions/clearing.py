"""The middle of every path: serving, `run`, replay and simulation all clear an auction here."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from app.auctions.record import FORMAT, Record, StoredSlot, StoredWinner
from app.auctions.request import Request
from app.core import clock
from app.core.entropy import random_64_bits
from app.core.errors import OverBudgetError
from clearslot.wire.auctions import Answer
from engine.ads import (
    ENGINE_VERSION,
    NONE,
    Array,
    Budget,
    Clearing,
    TooLargeError,
    clear,
    click_rate,
)


class Cleared(NamedTuple):
    """A new auction, ready to store."""

    record: Record
    answer: Answer
    created_at: int
    fell_back: bool  # to exact arithmetic


@contextmanager
def within_budget() -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise OverBudgetError.at(
            "/bids",
            "This auction needs more solver work than the service's budget allows. "
            "Send fewer bids or slots, or curves with fewer points and digits.",
        ) from None


def solve(request: Request, budget: Budget, seed: int | None = None) -> Clearing:
    """`seed` defaults to the request's, or else to a new one."""
    if seed is None:
        seed = random_64_bits() >> 11 if request.auction.seed is None else request.auction.seed
    with within_budget():
        return clear(request.slots, request.bids, seed, budget)


def outcome(request: Request, clearing: Clearing, prices: Array, owner: Array) -> list[StoredSlot]:
    """Who gets each slot and pays what, at the given prices."""
    result = []
    for slot, (price, index) in enumerate(zip(prices.tolist(), owner.tolist(), strict=True)):
        winner = None
        if index != NONE:
            bid = request.bids[index]
            winner = StoredWinner(
                bid.name,
                bid.pricing,
                clearing.charge(index, slot, price),
                clearing.solution.utilities.item(index),
                click_rate(bid, request.slots, slot),
                bid.ad,
            )
        result.append(StoredSlot(request.slots[slot].name, price, winner))
    return result


def own_outcome(request: Request, clearing: Clearing) -> list[StoredSlot]:
    return outcome(request, clearing, clearing.solution.prices, clearing.solution.owner)


def clear_new(
    request: Request, default_currency: str, budget: Budget, created_at: int | None = None
) -> Cleared:
    clearing = solve(request, budget)
    slots = own_outcome(request, clearing)
    created_at = created_at or clock.now()
    record = Record(
        FORMAT,
        ENGINE_VERSION,
        request.id or f"{created_at:014x}-{random_64_bits():016x}",
        clock.to_text(created_at),
        request.currency(default_currency),
        clearing.seed,
        msgspec.json.encode(slots),
        request.body,
    )
    record.digest = record.computed_digest()
    return Cleared(record, record.answer(slots), created_at, clearing.solution.exact)
