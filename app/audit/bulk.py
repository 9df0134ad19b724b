"""Replays and comparisons of many records."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial

from msgspec import Struct, structs

from app.auctions.record import Record
from app.audit import export
from app.audit.analysis import Analysis
from app.audit.replay import REPLAY_STEPS, replay, unreadable
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError, InvalidError, OverBudgetError
from app.core.parallel import parallel_map
from clearslot.wire.audits import Comparison, Replay


class Totals(Struct):
    """One mechanism over many auctions in one currency."""

    auctions: int = 0
    slots_sold: int = 0
    revenue_cpm: Decimal = Decimal(0)
    other_winners: int = 0  # slots whose winner differs from the lowest equilibrium's
    envious: int = 0


def replay_records(records: Iterable[Record], *, exact: bool) -> Iterator[Replay]:
    return parallel_map(partial(_replay, exact=exact), records, _size)


def replay_lines(
    lines: Iterable[tuple[str, str]], ids: Collection[str], period: Period, *, exact: bool
) -> Iterator[Replay]:
    """Replays the lines of an export that are in `period` and, if any are given, in `ids`."""
    work = partial(_replay_line, ids=frozenset(ids), period=period, exact=exact)
    return filter(None, parallel_map(work, lines, lambda line: len(line[1])))


def compare_records(records: Iterable[Record]) -> tuple[dict[str, dict[str, Totals]], int]:
    """Totals by currency and mechanism, and how many records could not be compared."""
    totals: dict[str, dict[str, Totals]] = defaultdict(lambda: defaultdict(Totals))
    skipped = 0
    for currency, comparison in parallel_map(_compare, records, _size):
        if comparison is None:
            skipped += 1
            continue
        actual = [slot.winner and slot.winner.advertiser for slot in comparison.lowest.slots]
        for mechanism, result in structs.asdict(comparison).items():
            winners = [slot.winner and slot.winner.advertiser for slot in result.slots]
            total = totals[currency][mechanism]
            total.auctions += 1
            total.slots_sold += len(winners) - winners.count(None)
            total.revenue_cpm += Decimal(repr(result.revenue_cpm))
            total.other_winners += sum(a != b for a, b in zip(winners, actual, strict=True))
            total.envious += result.envious
    return totals, skipped


def _size(record: Record) -> int:
    return len(record.request)


def _replay(record: Record, *, exact: bool) -> Replay:
    try:
        return replay(record, exact=exact)
    except OverBudgetError:
        return unreadable(record.id, "It is not confirmed: it needs more work than replay allows.")


def _replay_line(
    line: tuple[str, str], ids: frozenset[str], period: Period, *, exact: bool
) -> Replay | None:
    place, text = line
    try:
        record = export.from_line(text)
    except ValueError as error:
        return unreadable(place, f"This line is not a record: {error}.")
    if ids and record.id not in ids:
        return None
    with suppress(InvalidError):  # a mangled time is for the digest to report
        if not period.start <= clock.from_text(record.created_at) < period.end:
            return None
    return _replay(record, exact=exact)


def _compare(record: Record) -> tuple[str, Comparison | None]:
    try:
        return record.currency, Analysis.of_record(record, REPLAY_STEPS).comparison()
    except (DamagedRecordError, OverBudgetError):
        return record.currency, None
