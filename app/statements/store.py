"""Reads closed periods, statements and credits, and finds the ledger's entries of a statement."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import msgspec
from msgspec import structs
from sqlalchemy import Connection, Row, Select, exists, select, tuple_

from app.billing.entries import LedgerFilter
from app.billing.tables import Entry
from app.core import clock
from app.core.csv_files import CsvFile, text_cell
from app.core.errors import DamagedRecordError, InvalidError, NotFoundError
from app.core.money import from_nanos
from app.core.text import is_id, quote
from app.sealed_log import tree
from app.sealed_log.leaves import entries_subject, entry_leaf
from app.statements.tables import CreditRow, PeriodRow, StatementRow, credits, periods, statements
from clearslot.wire.statements import (
    ClosedPeriod,
    CreditPage,
    PeriodPage,
    PeriodTotal,
    Statement,
    StatementLine,
    StatementPage,
    StoredCredit,
)

Decoded = TypeVar("Decoded")

_STATEMENT_COLUMNS = "number", "period", "until", "advertiser", "currency"
_SUM_COLUMNS = "total", "brought_forward", "due", "carried"
_NOT_A_CURSOR = "This is not a cursor. Pass a page's next_cursor unchanged."


def all_periods(connection: Connection) -> list[PeriodRow]:
    """Every closed period, oldest first."""
    rows = connection.execute(select(periods).order_by(periods.c.number))
    return [PeriodRow(*row) for row in rows]


def fetch_period(connection: Connection, name: str) -> ClosedPeriod:
    query = select(periods).where(periods.c.id == name)
    if not is_id(name) or (row := connection.execute(query).first()) is None:
        raise NotFoundError(f"No closed period has the id {quote(name)}.")
    return as_closed_period(PeriodRow(*row))


def period_page(connection: Connection, limit: int, cursor: str | None) -> PeriodPage:
    query = select(periods).where(periods.c.number > _read_number(cursor))
    rows, following = _page(connection, query.order_by(periods.c.number), limit, "number")
    return PeriodPage([as_closed_period(PeriodRow(*row)) for row in rows], following)


def as_closed_period(row: PeriodRow, *, dry_run: bool = False) -> ClosedPeriod:
    return ClosedPeriod(
        id=row.id,
        until=clock.to_text(row.until),
        time_zone=row.time_zone,
        closed_at=clock.to_text(row.closed_at),
        key_id=row.key_id,
        checkpoint=row.checkpoint,
        statements=row.statement_count,
        totals=_decode(row.totals, list[PeriodTotal], row.key),
        dry_run=dry_run,
    )


def statement_row(connection: Connection, number: int) -> StatementRow:
    query = select(statements).where(statements.c.number == number)
    if (row := connection.execute(query).first()) is None:
        raise NotFoundError(f"There is no statement {number}.")
    return StatementRow(*row)


def statement_page(
    connection: Connection,
    period: str | None,
    advertiser: str | None,
    limit: int,
    cursor: str | None,
) -> StatementPage:
    query = select(statements).where(statements.c.number > _read_number(cursor))
    if period:
        _require_closed(connection, period)
        query = query.where(statements.c.period == period)
    if advertiser:
        query = query.where(statements.c.advertiser == advertiser)
    rows, following = _page(connection, query.order_by(statements.c.number), limit, "number")
    return StatementPage([as_statement(StatementRow(*row)) for row in rows], following)


def _require_closed(connection: Connection, period: str) -> None:
    """Refuses a filter by an unknown period, which would look like a month with nothing to pay."""
    try:
        fetch_period(connection, period)
    except NotFoundError as error:
        raise InvalidError.at("/period", str(error)) from None


def newest_statements(connection: Connection, advertiser: str, limit: int) -> list[Statement]:
    query = select(statements).where(statements.c.advertiser == advertiser)
    rows = connection.execute(query.order_by(statements.c.number.desc()).limit(limit))
    return [as_statement(StatementRow(*row)) for row in rows]


def as_statement(row: StatementRow) -> Statement:
    fields = structs.asdict(row)
    fields["lines"] = _decode(row.lines, list[StatementLine], row.key)
    return Statement(**fields)


def statements_file() -> CsvFile:
    """An empty file for `csv_rows`."""
    return CsvFile((*_STATEMENT_COLUMNS, *StatementLine.__struct_fields__, *_SUM_COLUMNS))


def csv_rows(found: Iterable[Statement]) -> Iterator[list[object]]:
    """Yields a row for each line. A statement's sums are on its first only, so columns add up."""
    for each in found:
        head = [each.number, each.period, each.until, text_cell(each.advertiser), each.currency]
        sums = [getattr(each, name) for name in _SUM_COLUMNS]
        for line in each.lines:
            cells = structs.astuple(structs.replace(line, reason=text_cell(line.reason)))
            yield [*head, *cells, *sums]
            sums = [None] * len(sums)


def select_statement(connection: Connection, selection: LedgerFilter, number: int) -> LedgerFilter:
    """Narrows a selection of the ledger to the entries that are on a statement."""
    statement, closed = as_statement(statement_row(connection, number)), all_periods(connection)
    places = {period.id: place for place, period in enumerate(closed)}
    names = {statement.period, *filter(None, (line.occurred_in for line in statement.lines))}
    if not names <= places.keys():
        raise DamagedRecordError(f"A period of statement {number} is gone. Run `clearslot audit`.")
    own, earliest = places[statement.period], min(places[name] for name in names)
    start, end = selection.period
    if earliest:
        start = max(start, closed[earliest - 1].until)
    if selection.advertiser not in (None, statement.advertiser):
        end = start
    return selection._replace(
        period=clock.Period(start, min(end, closed[own].until)),
        advertiser=statement.advertiser,
        keep=partial(
            _entries_in_period, statement.currency, closed[own], closed[own - 1] if own else None
        ),
    )


def _entries_in_period(
    currency: str,
    period: PeriodRow,
    previous: PeriodRow | None,
    connection: Connection,
    entries: list[Entry],
) -> list[Entry]:
    """Keeps the entries in a currency that a period took, by the places of their leaves."""
    entries = [entry for entry in entries if entry.currency == currency]
    leaves = tree.find_leaves(connection, (entries_subject(entry.auction_id) for entry in entries))
    indexes = {leaf.text: leaf.index for leaf in leaves}
    return [
        entry
        for entry in entries
        if (index := indexes.get(entry_leaf(entry))) is not None
        and period.covers(index, entry.occurred_at)
        and not (previous and previous.covers(index, entry.occurred_at))
    ]


def credits_by_id(connection: Connection, ids: Iterable[str]) -> list[CreditRow]:
    query = select(credits).where(credits.c.id.in_([*filter(is_id, ids)]))
    return [CreditRow(*row) for row in connection.execute(query)]


def credit_page(
    connection: Connection, advertiser: str | None, limit: int, cursor: str | None
) -> CreditPage:
    order = credits.c.occurred_at, credits.c.id
    query = select(credits).order_by(*order)
    if cursor:
        if not (last := credits_by_id(connection, [cursor])):
            raise InvalidError.at("/cursor", _NOT_A_CURSOR)
        query = query.where(tuple_(*order) > (last[0].occurred_at, cursor))
    if advertiser:
        query = query.where(credits.c.advertiser == advertiser)
    rows, following = _page(connection, query, limit, "id")
    return CreditPage([as_stored_credit(CreditRow(*row)) for row in rows], following)


def newest_credits(
    connection: Connection, advertiser: str | None, period: clock.Period, limit: int
) -> list[tuple[StoredCredit, bool]]:
    """A period's latest credits and reversals, each with whether it has been reversed."""
    time, reversal = credits.c.occurred_at, credits.alias()
    query = select(credits, exists().where(reversal.c.reverses == credits.c.id))
    query = query.where(time >= period.start, time < period.end)
    if advertiser:
        query = query.where(credits.c.advertiser == advertiser)
    rows = connection.execute(query.order_by(time.desc()).limit(limit))
    return [(as_stored_credit(CreditRow(*row[:-1])), bool(row[-1])) for row in rows]


def as_stored_credit(row: CreditRow) -> StoredCredit:
    fields = structs.asdict(row)
    fields["occurred_at"] = clock.to_text(row.occurred_at)
    return StoredCredit(amount=from_nanos(fields.pop("amount_nanos")), **fields)


def _page(
    connection: Connection, query: Select[*tuple[Any, ...]], limit: int, cursor_column: str
) -> tuple[Sequence[Row[*tuple[Any, ...]]], str | None]:
    """A page's rows, and the cursor of the next page if there is one."""
    rows = connection.execute(query.limit(limit + 1)).all()
    return rows[:limit], str(getattr(rows[-2], cursor_column)) if len(rows) > limit else None


def _read_number(cursor: str | None) -> int:
    if cursor and not (cursor.isascii() and cursor.isdecimal() and len(cursor) < 19):
        raise InvalidError.at("/cursor", _NOT_A_CURSOR)
    return int(cursor or 0)


def _decode(content: bytes, kind: type[Decoded], key: object) -> Decoded:
    try:
        return msgspec.json.decode(content, type=kind)
    except (msgspec.DecodeError, UnicodeError):
        raise DamagedRecordError(f"The row of {key} is damaged. Run `clearslot audit`.") from None
