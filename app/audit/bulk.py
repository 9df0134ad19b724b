"""Replays and comparisons of many records."""

from collections.abc import Collection, Iterable, Iterator
from decimal import Decimal
from functools import partial

from msgspec import Struct, structs

from app.auctions.record import Record
from app.audit import export
from app.audit.models import as_moment
from app.core.clock import Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.core.parallel import parallel_map
from app.explain.explanation import Analysis
from app.explain.replay import REPLAY_STEPS, replay, unreadable
from clearslot.wire.audits import Comparison, Replay


class Totals(Struct):
    """One mechanism over many auctions in one currency."""

    auctions: int = 0
    slots_sold: int = 0
    revenue_cpm: Decimal = Decimal(0)
    other_winners: int = 0  # slots whose winner differs from the lowest equilibrium's
    envious: int = 0


class Compared(Struct):
    totals: dict[str, dict[str, Totals]] = {}  # by currency and mechanism
    skipped: int = 0  # records that could not be compared

    def add(self, other: "Compared") -> None:
        self.skipped += other.skipped
        for currency, by_mechanism in other.totals.items():
            for mechanism, more in by_mechanism.items():
                total = self.totals.setdefault(currency, {}).setdefault(mechanism, Totals())
                for field, value in structs.asdict(more).items():
                    setattr(total, field, getattr(total, field) + value)


def is_selected(record: Record, ids: Collection[str], period: Period) -> bool:
    if ids and record.id not in ids:
        return False
    moment = as_moment(record.created_at)  # a mangled time is for the digest to report
    return moment is None or period == Period() or period.start <= moment < period.end


def replay_within_bounds(record: Record, *, exact: bool) -> Replay:
    try:
        return replay(record, exact=exact)
    except WorkLimitError:
        return unreadable(record.id, "It is not confirmed: it needs more work than replay allows.")


def replay_lines(
    lines: Iterable[tuple[str, str]], ids: Collection[str], period: Period, *, exact: bool
) -> Iterator[tuple[str, str | None, Replay]]:
    """Replays the lines of an export that are in `period` and, if any are given, in `ids`.

    Each comes with its place in the file and its time, if it has one.
    """
    work = partial(_replay_line, ids=frozenset(ids), period=period, exact=exact)
    return filter(None, parallel_map(work, lines, _length))


def compare_records(records: Iterable[Record]) -> Compared:
    return merged(parallel_map(compare_one, records, lambda record: len(record.request)))


def compare_lines(lines: Iterable[tuple[str, str]], period: Period) -> Compared:
    return merged(parallel_map(partial(_compare_line, period=period), lines, _length))


def merged(results: Iterable[Compared]) -> Compared:
    whole = Compared()
    for result in results:
        whole.add(result)
    return whole


def compare_one(record: Record) -> Compared:
    try:
        comparison = Analysis.of_record(record, REPLAY_STEPS).comparison()
    except (DamagedRecordError, WorkLimitError):
        return Compared(skipped=1)
    return Compared({record.currency: dict(_totals(comparison))})


def _totals(comparison: Comparison) -> Iterator[tuple[str, Totals]]:
    actual = [slot.winner and slot.winner.advertiser for slot in comparison.lowest.slots]
    for mechanism, result in structs.asdict(comparison).items():
        winners = [slot.winner and slot.winner.advertiser for slot in result.slots]
        sold, revenue = len(winners) - winners.count(None), Decimal(repr(result.revenue_cpm))
        others = sum(a != b for a, b in zip(winners, actual, strict=True))
        yield mechanism, Totals(1, sold, revenue, others, result.envious)


def _length(line: tuple[str, str]) -> int:
    return len(line[1])


def _replay_line(
    line: tuple[str, str], ids: frozenset[str], period: Period, *, exact: bool
) -> tuple[str, str | None, Replay] | None:
    place, text = line
    try:
        record = export.from_line(text)
    except ValueError as error:
        return place, None, unreadable(place, f"This line is not a record: {error}.")
    if not is_selected(record, ids, period):
        return None
    return place, record.created_at, replay_within_bounds(record, exact=exact)


def _compare_line(line: tuple[str, str], period: Period) -> Compared:
    try:
        record = export.from_line(line[1])
    except ValueError:
        return Compared(skipped=1)
    return compare_one(record) if is_selected(record, (), period) else Compared()
