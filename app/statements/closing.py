"""Closes a period: adds up its entries, and stores all of its statements in one transaction.

Start at `close_period`. A period is closed at a checkpoint of the sealed log. It takes each entry
or credit that occurred before its end, was sealed before that checkpoint, and is in no earlier
period. Sealed leaves never change, so the adding up needs no snapshot and no lock, however long it
lasts. The only rounding is in `_round_to_currency`.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import msgspec
from babel.numbers import get_currency_precision
from more_itertools import chunked
from msgspec import Struct, structs
from sqlalchemy import ColumnElement, Connection, func, select

from app.billing.tables import Entry, ledger
from app.campaigns.validation import Validator, id_fault, read_zone
from app.core import clock
from app.core.errors import ConflictError, DamagedRecordError, InvalidError, UnavailableError
from app.core.money import from_nanos, to_nanos
from app.core.settings import Settings
from app.core.text import quote
from app.sealed_log import sealing, tree
from app.sealed_log.leaves import FinanceKind, canonical_json, entry_leaf, parse_leaf
from app.sealed_log.merkle import Peaks
from app.sealed_log.signing import CheckpointSigner
from app.sealed_log.tables import blocks, head, mentions
from app.statements import store
from app.statements.tables import (
    CreditRow,
    PeriodRow,
    StatementRow,
    credits,
    leaf_of,
    periods,
    statements,
)
from app.storage import bulk
from app.storage.database import LONG_SECONDS, Database
from clearslot.proofs import Checkpoint
from clearslot.wire.statements import ClosedPeriod, PeriodEnd, PeriodTotal, StatementLine

Progress = Callable[[int, int], object]  # is told how many leaves have been read, and of how many

_BLOCKS_AT_ONCE = 16
_NAMES_AT_ONCE = 1000
_FEW_LEAVES = 20_000
# Stands for the period before the first, and covers nothing.
_NO_PERIOD = PeriodRow("", 0, clock.Period().start, "", 0, None, "", 0, 0, 1, 0, b"")

_Payer = tuple[str, str]  # an advertiser and a currency


class CloseRequest(NamedTuple):
    """A request to close a period, from the route, the command or the console."""

    id: str
    until: int
    time_zone: str
    dry_run: bool
    key_id: str | None

    @classmethod
    def read(
        cls, name: str, end: PeriodEnd, *, dry_run: bool = False, key_id: str | None = None
    ) -> "CloseRequest":
        """Builds a request, and validates all that does not depend on the earlier periods."""
        validator = Validator()
        validator.faults += filter(None, [id_fault("/id", name)])
        zone = validator.read("time_zone", read_zone, end.time_zone) or "UTC"
        until = validator.read("until", clock.from_text, end.until, "", clock.time_zone(zone))
        validator.raise_if_any()
        assert until is not None
        return cls(name, until, zone, dry_run, key_id)


class CloseResult(NamedTuple):
    """What `close_period` did."""

    period: ClosedPeriod
    created: bool  # False if it was closed already, and in a dry run
    drafts: Sequence[StatementRow] = ()  # in a dry run, the statements that it would make


class _EventSums(Struct, gc=False):
    """The entries of one line of a statement, added up."""

    impressions: int = 0
    clicks: int = 0
    voids: int = 0
    nanos: int = 0


def close_period(
    database: Database, settings: Settings, request: CloseRequest, progress: Progress | None = None
) -> CloseResult:
    """Closes a period, unless the same request has done so already."""
    signer = CheckpointSigner(settings.signing_key_file)
    while True:  # again only if another close commits first
        closed_at, earlier = clock.now(), database.read(_verified_periods, LONG_SECONDS)
        if repeated := _check_against_earlier(request, earlier, closed_at):
            return CloseResult(store.as_closed_period(repeated), created=False)
        sealing.seal_all(database)  # so that the checkpoint has all that was answered by now
        origin, peaks = database.read(_read_head)
        last = earlier[-1] if earlier else _NO_PERIOD
        period = PeriodRow(
            id=request.id,
            number=last.number + 1,
            until=request.until,
            time_zone=request.time_zone,
            closed_at=closed_at,
            key_id=request.key_id,
            checkpoint=signer.write(Checkpoint(origin, peaks.size, peaks.root())),
            log_size=peaks.size,
            first_leaf=peaks.size,
            first_statement=last.first_statement + last.statement_count,
            statement_count=0,
            totals=b"",
        )
        draft = _PeriodDraft(period, earlier)
        draft.add_entries(database, progress)
        database.read(draft.add_credits, LONG_SECONDS)
        period, rows = draft.finish(database.read(draft.brought_forward, LONG_SECONDS))
        if request.dry_run:
            return CloseResult(store.as_closed_period(period, dry_run=True), False, rows)
        leaves = [*map(leaf_of, rows), leaf_of(period)]
        commit = partial(_commit, period=period, rows=rows, leaves=leaves, made_from=peaks)
        if database.write(commit, LONG_SECONDS):
            return CloseResult(store.as_closed_period(period), created=True)


def end_of_month(month: str) -> str | None:
    """The `until` that closes a month such as 2026-11. None if the text is not a month."""
    if not (found := re.fullmatch(r"([0-9]{4})-(0[1-9]|1[0-2])", month)):
        return None
    year, months = divmod(12 * int(found[1]) + int(found[2]), 12)
    return f"{year:04d}-{months + 1:02d}-01"


def has_few_leaves_to_read(connection: Connection) -> bool:
    """Whether the next close will be quick, by a rough count of the leaves that it must read."""
    since = connection.scalar(select(func.max(periods.c.first_leaf))) or 0
    _, has_backlog = sealing.waiting(connection)
    return not has_backlog and tree.checkpoint(connection).size - since <= _FEW_LEAVES


def _verified_periods(connection: Connection) -> list[PeriodRow]:
    """Reads every closed period, and checks it against its leaf.

    A period that was changed or removed would have its entries billed twice.
    """
    # The log's index is read before the rows, so that a close in between does not look like a loss.
    named = select(mentions.c.subject).where(_has_subject_of_kind("period"))
    subjects, rows = connection.scalars(named).all(), store.all_periods(connection)
    sealed = tree.find_leaves(connection, [*subjects, *(str(row.key) for row in rows)])
    if differing := {leaf.text for leaf in sealed} ^ {*map(leaf_of, rows)}:
        raise _damaged(parse_leaf(min(differing)))
    return rows


def _has_subject_of_kind(kind: FinanceKind) -> ColumnElement[bool]:
    """Picks one kind's subjects from the log's index. An id starts with a digit or a letter."""
    return (mentions.c.subject >= f"{kind} 0") & (mentions.c.subject < f"{kind} {{")


def _check_against_earlier(
    request: CloseRequest, earlier: list[PeriodRow], now: int
) -> PeriodRow | None:
    """Refuses a request that conflicts with the closed periods, or ends in the future.

    If this same request has closed a period already, it returns that period.
    """
    for period in earlier:
        if period.id != request.id:
            continue
        if (period.until, period.time_zone) == (request.until, request.time_zone):
            return period
        raise ConflictError(
            f"The period {quote(period.id)} is closed already, until {clock.to_text(period.until)} "
            f"in the time zone {period.time_zone}. It cannot change."
        )
    ends = f"The period would end at {clock.to_text(request.until)}"
    if request.until > now:
        raise InvalidError.at("/until", f"{ends}, which is still to come. Close it after that.")
    if earlier and request.until <= (last := earlier[-1]).until:
        raise InvalidError.at(
            "/until",
            f"{ends}, but {quote(last.id)} is closed until {clock.to_text(last.until)}. "
            "Give a later time.",
        )
    return None


def _read_head(connection: Connection) -> tuple[str, Peaks]:
    return tree.read_head(connection.execute(select(head)).first())


def _commit(
    connection: Connection,
    period: PeriodRow,
    rows: list[StatementRow],
    leaves: list[str],
    made_from: Peaks,
) -> bool:
    """Stores and seals a period, or returns False if another has been closed since it was begun."""
    peaks = sealing.lock(connection)  # which also keeps out another close
    if peaks.size < made_from.size or not tree.StoredTree(connection).extends(made_from, peaks):
        raise UnavailableError(
            "The database went back in time during the close, so nothing was stored. Try again."
        )
    if (connection.scalar(select(func.max(periods.c.number))) or 0) != period.number - 1:
        return False
    bulk.insert(connection, statements, [*map(structs.astuple, rows)])
    bulk.insert(connection, periods, [structs.astuple(period)])
    # Not by the queue: an audit or an archive must have all of a period's leaves, or none.
    sealing.append(connection, peaks, leaves)
    return True


class _PeriodDraft:
    """Adds up the entries and credits of a period, and makes its statements.

    Its memory grows with the campaigns and credits, and not with the entries.
    """

    def __init__(self, period: PeriodRow, earlier: list[PeriodRow]) -> None:
        self._period, self._earlier = period, earlier
        self._last = earlier[-1] if earlier else _NO_PERIOD
        self._ends = [each.until for each in earlier]
        self._first_leaf = period.log_size
        # By payer, and then by how many periods back they occurred, and by campaign or "".
        self._events: dict[_Payer, dict[tuple[int, str], _EventSums]] = defaultdict(
            lambda: defaultdict(_EventSums)
        )
        self._credits: dict[_Payer, list[CreditRow]] = defaultdict(list)
        self._payers: set[_Payer] = set()  # those with a charge, a void or a credit

    def add_entries(self, database: Database, progress: Progress | None) -> None:
        """Reads the log a few blocks at a time, and adds up the entries that the period takes."""
        first, start, size = None, 0, self._period.log_size
        while found := database.read(partial(self._next_blocks, start=start), LONG_SECONDS):
            first, start = found[0][0] if first is None else first, found[-1][0] + 1
            read = partial(_read_entries, leaves=dict(self._taken_leaves(found)))
            for entry in database.read(read, LONG_SECONDS):
                self._add(entry)
            if progress:
                progress(start - first, size - first)

    def _next_blocks(self, connection: Connection, start: int) -> list[tuple[int, str]]:
        """The log's next blocks that may have an entry of the period."""
        period, last = self._period, self._last
        query = select(blocks.c.start, blocks.c.leaves).where(
            blocks.c.start >= start,
            blocks.c.start < period.log_size,
            blocks.c.earliest < period.until,
            (blocks.c.start >= last.log_size) | (blocks.c.latest >= last.until),
        )
        rows = connection.execute(query.order_by(blocks.c.start).limit(_BLOCKS_AT_ONCE))
        return [(start, text) for start, text in rows]

    def _taken_leaves(self, found: list[tuple[int, str]]) -> Iterator[tuple[str, tuple[int, int]]]:
        """The text of each entry's leaf that the period takes, with the two times in it."""
        for start, text in found:
            for index, leaf in enumerate(text.split("\n"), start):
                if leaf.startswith("entry "):
                    try:
                        _, created_at, _, _, occurred_at, _ = leaf.rsplit(" ", 5)
                        times = int(created_at), int(occurred_at)
                    except ValueError:
                        raise _damaged(parse_leaf(leaf)) from None
                    if self._takes(index, times[1]):
                        yield leaf, times

    def _takes(self, index: int, occurred_at: int) -> bool:
        """Whether the period takes the row of a leaf. It also notes the first leaf that it took."""
        if self._last.covers(index, occurred_at) or not self._period.covers(index, occurred_at):
            return False
        if index < self._first_leaf:
            self._first_leaf = index
        return True

    def _add(self, entry: Entry) -> None:
        payer = entry.advertiser, entry.currency
        periods_back = len(self._ends) - bisect_right(self._ends, entry.occurred_at)
        sums = self._events[payer][periods_back, entry.campaign or ""]
        if entry.type == "impression":
            sums.impressions += 1
        elif entry.type == "click":
            sums.clicks += 1
        else:
            sums.voids += 1
        sums.nanos += entry.amount_nanos
        if entry.type == "void" or entry.is_charge:
            self._payers.add(payer)

    def add_credits(self, connection: Connection) -> None:
        """Adds the period's credits. It finds them in the log, so that a deleted row shows."""
        subject, last = mentions.c.subject, self._last
        credit_id = func.substr(subject, len("credit ") + 1)
        with_row = mentions.outerjoin(credits, credits.c.id == credit_id)
        query = select(subject).select_from(with_row)
        query = query.where(
            _has_subject_of_kind("credit"),
            mentions.c.block < self._period.log_size,
            (mentions.c.block >= last.log_size)
            | (func.coalesce(credits.c.occurred_at, last.until) >= last.until),
        )
        for subjects in chunked(connection.scalars(query).all(), _NAMES_AT_ONCE):
            ids = [subject.removeprefix("credit ") for subject in subjects]
            by_leaf = {leaf_of(row): row for row in store.credits_by_id(connection, ids)}
            for leaf in tree.find_leaves(connection, subjects):
                if (credit := by_leaf.get(leaf.text)) is None:
                    raise _damaged(parse_leaf(leaf.text))
                if leaf.index is not None and self._takes(leaf.index, credit.occurred_at):
                    self._credits[credit.advertiser, credit.currency].append(credit)
        self._payers.update(self._credits)

    def brought_forward(self, connection: Connection) -> dict[_Payer, int]:
        """Reads what the rounding of each payer's last statement left over, in nanos."""
        payer = statements.c.advertiser, statements.c.currency
        carried: dict[_Payer, int] = {}
        for names in chunked({advertiser for advertiser, _ in self._payers}, _NAMES_AT_ONCE):
            latest = select(func.max(statements.c.number)).group_by(*payer)
            latest = latest.where(bulk.is_in(connection, statements.c.advertiser, names))
            query = select(statements).where(statements.c.number.in_(latest))
            rows = {leaf_of(r): r for r in (StatementRow(*r) for r in connection.execute(query))}
            sealed = tree.find_leaves(connection, (str(row.key) for row in rows.values()))
            for changed in rows.keys() - {leaf.text for leaf in sealed}:
                raise _damaged(rows[changed].key)
            carried |= {(r.advertiser, r.currency): to_nanos(r.carried) for r in rows.values()}
        return carried

    def finish(self, brought_forward: dict[_Payer, int]) -> tuple[PeriodRow, list[StatementRow]]:
        """Returns the period with its totals, and its statements by advertiser and currency."""
        rows = [
            self._statement(number, payer, brought_forward.get(payer, 0))
            for number, payer in enumerate(sorted(self._payers), self._period.first_statement)
        ]
        totals = canonical_json([*_totals(rows)])
        whole = structs.replace(
            self._period, first_leaf=self._first_leaf, statement_count=len(rows), totals=totals
        )
        return whole, rows

    def _statement(self, number: int, payer: _Payer, brought_forward: int) -> StatementRow:
        advertiser, currency = payer
        lines = [*self._lines(payer)]
        total, decimals = sum(to_nanos(x.amount) for x in lines), get_currency_precision(currency)
        due = _round_to_currency(total + brought_forward, decimals)
        return StatementRow(
            number=number,
            period=self._period.id,
            until=clock.to_text(self._period.until),
            advertiser=advertiser,
            currency=currency,
            lines=canonical_json(lines),
            total=from_nanos(total),
            brought_forward=from_nanos(brought_forward),
            due=from_nanos(due, decimals),
            carried=from_nanos(total + brought_forward - due),
            decimals=decimals,
            checkpoint=self._period.checkpoint,
        )

    def _lines(self, payer: _Payer) -> Iterator[StatementLine]:
        for (periods_back, campaign), sums in sorted(self._events[payer].items()):
            yield StatementLine(
                kind="late" if periods_back else "spend",
                campaign=campaign or None,
                occurred_in=self._earlier[-periods_back].id if periods_back else None,
                impressions=sums.impressions,
                clicks=sums.clicks,
                voids=sums.voids,
                amount=from_nanos(sums.nanos),
            )
        for credit in sorted(self._credits[payer], key=lambda each: (each.occurred_at, each.id)):
            yield StatementLine(
                kind="credit" if credit.reverses is None else "reversal",
                campaign=credit.campaign,
                amount=from_nanos(-credit.amount_nanos),
                credit=credit.id,
                reason=credit.reason,
            )


def _round_to_currency(nanos: int, decimals: int) -> int:
    """Rounds nanos to a currency's smallest unit, such as a cent.

    A half goes to the even unit, or a carried half would swing `due` back and forth.
    """
    return round(nanos, decimals - 9)


def _read_entries(connection: Connection, leaves: dict[str, tuple[int, int]]) -> list[Entry]:
    """Reads the entries of these leaves. Each must match its leaf, since a statement is final."""
    if not leaves:
        return []
    created, occurred = map(set, zip(*leaves.values(), strict=True))
    text = bulk.select_json(connection, [*ledger.columns], {ledger.c.auction_created_at: created})
    rows = msgspec.json.decode(text)
    entries = (Entry(*row) for row in rows)
    by_leaf = {entry_leaf(entry): entry for entry in entries if entry.occurred_at in occurred}
    try:
        return [by_leaf[leaf] for leaf in leaves]
    except KeyError as missing:
        raise _damaged(parse_leaf(missing.args[0])) from None


def _totals(rows: Iterable[StatementRow]) -> Iterator[PeriodTotal]:
    by_currency: dict[str, list[StatementRow]] = defaultdict(list)
    for row in rows:
        by_currency[row.currency].append(row)
    for currency, group in sorted(by_currency.items()):
        total, due = sum(to_nanos(r.total) for r in group), sum(to_nanos(r.due) for r in group)
        yield PeriodTotal(
            currency, len(group), from_nanos(total), from_nanos(due, group[0].decimals)
        )


def _damaged(key: object) -> DamagedRecordError:
    return DamagedRecordError(
        f"Nothing was closed: {key} is gone, or is not as it was sealed. "
        "Run `clearslot audit`, and put the row back from a backup."
    )
