"""Replays many records, or compares the mechanisms on them, on all cores."""

from collections.abc import Collection, Iterable, Iterator
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from msgspec import Struct, structs

from app.auctions.record import Record
from app.audit import export
from app.audit.export import ExportLine
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError, WorkLimitError
from app.core.parallel import parallel_map
from app.explain.explanation import Analysis
from app.explain.replay import REPLAY_STEPS, replay, unreadable
from clearslot.wire.audits import Comparison, Replay

_ALL_TIME = Period()


class ReplayCounts(Struct):
    """The results of many replays. Only the mismatches are kept whole."""

    confirmed: int = 0
    identical: int = 0
    mismatches: list[Replay] = []
    ids: list[str] = []  # of those replayed, if the audit was asked for ids

    def add(self, result: Replay, *, by_id: bool) -> None:
        self.identical += result.identical
        if result.verdict == "confirmed":
            self.confirmed += 1
        else:
            self.mismatches.append(result)
        if by_id:
            self.ids.append(result.id)


class LineReplay(NamedTuple):
    """The replay of one line of an export."""

    position: str  # in the export, such as "line 3"
    created_at: str | None  # None if the line is not a record
    replay: Replay


class MechanismTotals(Struct):
    """One mechanism over many auctions in one currency."""

    auctions: int = 0
    slots_sold: int = 0
    revenue_cpm: Decimal = Decimal(0)
    other_winners: int = 0  # slots whose winner differs from the lowest equilibrium's
    envious: int = 0


class ComparisonTotals(Struct):
    """The mechanisms' results, added up over many auctions."""

    totals: dict[str, dict[str, MechanismTotals]] = {}  # by currency and mechanism
    skipped: int = 0  # records that could not be compared

    def add(self, other: "ComparisonTotals") -> None:
        self.skipped += other.skipped
        for currency, by_mechanism in other.totals.items():
            for mechanism, more in by_mechanism.items():
                total = self.totals.setdefault(currency, {}).setdefault(
                    mechanism, MechanismTotals()
                )
                for field, value in structs.asdict(more).items():
                    setattr(total, field, getattr(total, field) + value)


def is_selected(record: Record, ids: Collection[str], period: Period) -> bool:
    """Whether a record is in a period and, if any `ids` are given, among them."""
    if ids and record.id not in ids:
        return False
    if period == _ALL_TIME:
        return True
    moment = clock.from_stored_text(record.created_at)  # a damaged time is for the digest to report
    return moment is None or period.start <= moment < period.end


def replay_or_give_up(record: Record, *, exact: bool) -> Replay:
    """Replays a record. One that needs too much work is reported as not confirmed."""
    try:
        return replay(record, exact=exact)
    except WorkLimitError:
        return unreadable(record.id, "It is not confirmed: it needs more work than replay allows.")


def replay_lines(
    lines: Iterable[ExportLine], ids: Collection[str], period: Period, *, exact: bool
) -> Iterator[LineReplay]:
    """Replays the lines of an export that are in `period` and, if any are given, in `ids`."""
    work = partial(_replay_line, ids=frozenset(ids), period=period, exact=exact)
    return filter(None, parallel_map(work, lines, _length))


def compare_records(records: Iterable[Record]) -> ComparisonTotals:
    return sum_comparisons(parallel_map(compare_one, records, lambda record: len(record.request)))


def compare_lines(lines: Iterable[ExportLine], period: Period) -> ComparisonTotals:
    return sum_comparisons(parallel_map(partial(_compare_line, period=period), lines, _length))


def sum_comparisons(results: Iterable[ComparisonTotals]) -> ComparisonTotals:
    whole = ComparisonTotals()
    for result in results:
        whole.add(result)
    return whole


def compare_one(record: Record) -> ComparisonTotals:
    try:
        comparison = Analysis.of_record(record, REPLAY_STEPS).comparison()
    except (DamagedRecordError, WorkLimitError):
        return ComparisonTotals(skipped=1)
    return ComparisonTotals({record.currency: dict(_totals(comparison))})


def _totals(comparison: Comparison) -> Iterator[tuple[str, MechanismTotals]]:
    actual = [slot.winner and slot.winner.advertiser for slot in comparison.lowest.slots]
    for mechanism, result in structs.asdict(comparison).items():
        winners = [slot.winner and slot.winner.advertiser for slot in result.slots]
        sold, revenue = len(winners) - winners.count(None), Decimal(repr(result.revenue_cpm))
        others = sum(a != b for a, b in zip(winners, actual, strict=True))
        yield mechanism, MechanismTotals(1, sold, revenue, others, result.envious)


def _length(line: ExportLine) -> int:
    return len(line.text)


def _replay_line(
    line: ExportLine, ids: frozenset[str], period: Period, *, exact: bool
) -> LineReplay | None:
    try:
        record = export.from_line(line.text)
    except ValueError as error:
        detail = f"This line is not a record: {error}."
        return LineReplay(line.position, None, unreadable(line.position, detail))
    if not is_selected(record, ids, period):
        return None
    return LineReplay(line.position, record.created_at, replay_or_give_up(record, exact=exact))


def _compare_line(line: ExportLine, period: Period) -> ComparisonTotals:
    try:
        record = export.from_line(line.text)
    except ValueError:
        return ComparisonTotals(skipped=1)
    return compare_one(record) if is_selected(record, (), period) else ComparisonTotals()
