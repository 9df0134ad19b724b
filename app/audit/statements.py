"""Works each statement out again from the entries and credits in the log, and checks credits.

`PartPeriodCheck` adds up one part, and `StatementCheck` joins the parts. Like the ledger's audit,
this states the rules again on purpose, and calls none of the code that closes a period.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import zip_longest
from typing import TypeVar

import msgspec
from msgspec import Struct, structs

from app.audit.ledger import SpendTotal, is_a_charge
from app.audit.models import AuditPart, AuditScope, Finding
from app.audit.sealed_log import LONGEST_DELAY, LogCheck
from app.billing.tables import Entry
from app.core import clock
from app.core.money import NANOS, from_nanos, to_nanos
from app.sealed_log import origins
from app.sealed_log.leaves import LedgerKey, RowKey
from app.statements.tables import CreditRow, FinanceRow, PeriodRow, StatementRow
from clearslot.proofs import ProofError, read_checkpoint
from clearslot.wire.statements import PeriodTotal, StatementLine

Row = TypeVar("Row", bound=FinanceRow)

_Payer = tuple[str, str]  # an advertiser and a currency
_UNREADABLE = (ValueError, msgspec.DecodeError)


class Account(Struct):
    """One advertiser's entries and credits, in one currency, that one period took."""

    # By the earlier period in which they occurred, if any, and by campaign.
    events: dict[tuple[str | None, str | None], SpendTotal] = {}
    credits: list[CreditRow] = []
    needs_statement: bool = False

    def add(self, other: "Account") -> None:
        for key, total in other.events.items():
            self.events.setdefault(key, SpendTotal()).add(total)
        self.credits += other.credits
        self.needs_statement |= other.needs_statement

    def lines(self) -> Iterator[StatementLine]:
        """Yields the lines that its statement ought to have."""
        for (earlier, campaign), total in self.events.items():
            yield StatementLine(
                kind="spend" if earlier is None else "late",
                campaign=campaign,
                occurred_in=earlier,
                impressions=total.impressions,
                clicks=total.clicks,
                voids=total.voids,
                amount=from_nanos(total.spend),
            )
        for credit in self.credits:
            yield StatementLine(
                kind="reversal" if credit.reverses else "credit",
                campaign=credit.campaign,
                amount=from_nanos(-credit.amount_nanos),
                credit=credit.id,
                reason=credit.reason,
            )


class PeriodSums(Struct):
    """What a part adds to each period, and its own periods, statements and credits."""

    accounts: dict[str, dict[_Payer, Account]] = {}  # by the period's id
    charged: set[_Payer] = set()
    rows: list[FinanceRow] = []  # in the log's order
    findings: list[Finding] = []


def consecutive_periods(periods: Iterable[PeriodRow]) -> list[PeriodRow]:
    """The periods from the first on, for as long as each rightly follows the one before it."""
    chain: list[PeriodRow] = []
    for period in sorted(_well_typed(periods, []), key=lambda period: period.number):
        last = chain[-1] if chain else None
        next_statement = last.first_statement + last.statement_count if last else 1
        if (period.number, period.first_statement) != (len(chain) + 1, next_statement) or (
            last and (period.until <= last.until or period.log_size < last.log_size)
        ):
            break
        chain.append(period)
    return chain


class PartPeriodCheck:
    """Finds the period of each of a part's entries and credits, by the place of its leaf."""

    def __init__(self, part: AuditPart, log: LogCheck, scope: AuditScope) -> None:
        self._part, self._log, self._scope, self._periods = part, log, scope, scope.periods
        self._ends = [period.until for period in scope.periods]
        self._sizes = [period.log_size for period in scope.periods]
        self._sums = PeriodSums()

    def run(self, entries: list[Entry]) -> PeriodSums:
        """Adds up the part by period. `entries` are those of its own that can be read."""
        sums, log = self._sums, self._log
        rows = [r for r in self._part.own.finance if r.key in log.leaf_of]
        rows.sort(key=lambda row: log.position(log.leaf_of[row.key]))
        sums.rows = _well_typed(rows, sums.findings)
        sums.charged = {(e.advertiser, e.currency) for e in entries if is_a_charge(e)}
        for entry in entries if self._periods else ():
            self._add_entry(entry)
        known = _well_typed(self._part.cited.finance, []) + sums.rows
        credits = {row.id: row for row in known if isinstance(row, CreditRow)}
        for row in sums.rows:
            if isinstance(row, CreditRow):
                self._add_credit(row)
                self._check_credit(row, credits.get(row.reverses or ""))
            elif isinstance(row, PeriodRow):
                self._check_period(row)
        self._check_roots()
        return sums

    def _add_entry(self, entry: Entry) -> None:
        # `log adopt` seals the first release's entries at any later time, and those name no ad.
        was_upgraded = origins.was_upgraded(self._scope.checkpoint.origin)
        adopted = was_upgraded and not (entry.ad or entry.campaign)
        key, payer = LedgerKey(*entry.key), (entry.advertiser, entry.currency)
        found = self._account_for(
            key, payer, entry.occurred_at, None if adopted else entry.recorded_at
        )
        if found:
            account, earlier = found
            if (total := account.events.get((earlier, entry.campaign))) is None:
                total = account.events[earlier, entry.campaign] = SpendTotal()
            total.count(entry)
            account.needs_statement |= entry.type == "void" or is_a_charge(entry)

    def _add_credit(self, credit: CreditRow) -> None:
        payer = credit.advertiser, credit.currency
        if found := self._account_for(credit.key, payer, credit.occurred_at, credit.occurred_at):
            found[0].credits.append(credit)
            found[0].needs_statement = True

    def _account_for(
        self, key: RowKey, payer: _Payer, occurred_at: int, stored_at: int | None
    ) -> tuple[Account, str | None] | None:
        """The account that takes a row, and the id of the earlier period that it occurred in.

        None if no closed period takes it.
        """
        if (leaf := self._log.leaf_of.get(key)) is None:  # it is reported as unsealed
            return None
        occurred_in = bisect_right(self._ends, occurred_at)
        taken_by = max(occurred_in, bisect_right(self._sizes, self._log.position(leaf)))
        is_late = taken_by > occurred_in
        if is_late:
            missed = self._periods[taken_by - 1]
            if leaf.inherited or (stored_at and stored_at + LONGEST_DELAY < missed.closed_at):
                detail = f"It was stored well before {missed.key} was closed, which left it out."
                self._report(key, detail)
        if taken_by == len(self._periods):
            return None
        accounts = self._sums.accounts.setdefault(self._periods[taken_by].id, {})
        if (account := accounts.get(payer)) is None:
            account = accounts[payer] = Account()
        return account, self._periods[occurred_in].id if is_late else None

    def _check_credit(self, credit: CreditRow, undone: CreditRow | None) -> None:
        if credit.reverses is None:
            detail = "A credit must be over 0." if credit.amount_nanos <= 0 else ""
        elif undone is None or undone.reverses is not None:
            detail = f"It reverses {credit.reverses}, and there is no such credit."
        else:
            stored = credit.advertiser, credit.currency, credit.campaign, credit.amount_nanos
            expected = undone.advertiser, undone.currency, undone.campaign, -undone.amount_nanos
            detail = f"It does not reverse {undone.key} exactly." if stored != expected else ""
        if detail:
            self._sums.findings.append(Finding(str(credit.key), "credit", detail))

    def _check_period(self, period: PeriodRow) -> None:
        if period not in self._periods:
            self._report(period.key, "It does not follow on from the periods before it.")
        elif period.until > period.closed_at:
            self._report(period.key, "It was closed before it had ended.")
        elif not 0 <= period.log_size <= self._log.position(self._log.leaf_of[period.key]):
            self._report(period.key, "Its checkpoint is not from before its own leaf.")

    def _check_roots(self) -> None:
        """Checks the checkpoint of each period that was closed at one of this part's leaves."""
        runs = self._log.leaf_ranges() if self._periods else []
        for period in self._periods:
            if not any(period.log_size - 1 in run for run in runs):
                continue
            try:
                origin, size, root = read_checkpoint(period.checkpoint)
            except ProofError:
                origin, size, root = "", 0, b""
            true_root = self._log.root_at(period.log_size) or root  # None is a finding already
            is_ours = origins.is_same_log(origin, self._scope.checkpoint.origin)
            if not is_ours or (size, root) != (period.log_size, true_root):
                self._report(period.key, "Its checkpoint is not one of this log's.")

    def _report(self, key: RowKey, detail: str) -> None:
        self._sums.findings.append(Finding(str(key), "period", detail))


class StatementCheck:
    """Checks each statement against the sums of the parts, which it takes in the log's order.

    A period's leaf comes just after its statements. A range of the log that starts too late lacks
    some of what a period took. Its statements are then checked only for their arithmetic.
    """

    def __init__(self, scope: AuditScope) -> None:
        self.checked: dict[PeriodRow, bool] = {}  # whether each was worked out from its entries
        self._leaves = scope.leaf_range or range(0)
        self._is_whole_log = self._leaves == range(scope.checkpoint.size)
        self._periods = {p.id: p for p in scope.periods}
        self._accounts: dict[str, dict[_Payer, Account]] = defaultdict(dict)
        self._waiting: list[StatementRow] = []  # for their period's leaf
        self._carried: dict[_Payer, int] = {}
        self._charged: set[_Payer] = set()
        self._credited: dict[_Payer, CreditRow] = {}
        self._reversed: set[str] = set()

    def add(self, sums: PeriodSums) -> Iterator[Finding]:
        """Takes in the next part's sums, and checks each period whose leaf is in that part."""
        yield from sums.findings
        self._charged |= sums.charged
        for name, accounts in sums.accounts.items():
            for payer, account in accounts.items():
                self._accounts[name].setdefault(payer, Account()).add(account)
        for row in sums.rows:
            if isinstance(row, StatementRow):
                self._waiting.append(row)
            elif isinstance(row, PeriodRow):
                statements, self._waiting = self._waiting, []
                if self._periods.get(row.id) == row:  # if not, its part has reported it
                    yield from self._check_period(row, statements)
            elif row.reverses is None:
                self._credited.setdefault((row.advertiser, row.currency), row)
            elif row.reverses in self._reversed:
                yield Finding(str(row.key), "credit", f"{row.reverses} was reversed already.")
            else:
                self._reversed.add(row.reverses)

    def finish(self) -> Iterator[Finding]:
        """Yields the findings that need every part to have been added."""
        for row in self._waiting:
            yield Finding(str(row.key), "statement", "No closed period has it.")
        for payer, credit in self._credited.items():
            if self._is_whole_log and payer not in self._charged:
                detail = f"{credit.advertiser} was never charged in {credit.currency}."
                yield Finding(str(credit.key), "credit", detail)

    def _check_period(self, period: PeriodRow, rows: list[StatementRow]) -> Iterator[Finding]:
        has_entries = self.checked[period] = self._leaves.start <= max(period.first_leaf, 0)
        accounts, seen = self._accounts.pop(period.id, {}), set()
        for row in rows:
            payer = row.advertiser, row.currency
            try:
                lines = msgspec.json.decode(row.lines, type=list[StatementLine])
                faults = [*self._check_total_and_rounding(row, lines), *_check_heading(row, period)]
                if payer in seen:
                    faults.append("Its advertiser has another in this period and currency.")
                elif has_entries:
                    faults += _check_lines(lines, accounts.get(payer, Account()))
            except _UNREADABLE as error:
                faults = [f"It cannot be read: {error}."]
            seen.add(payer)
            if faults:
                yield Finding(str(row.key), "statement", " ".join(faults))

        unbilled = sorted(p for p, a in accounts.items() if a.needs_statement and p not in seen)
        numbers = range(period.first_statement, period.first_statement + period.statement_count)
        if unbilled:
            (advertiser, currency), more = unbilled[0], len(unbilled) - 1
            detail = f"It has no statement for what it took of {advertiser} in {currency}"
            detail += f", nor {more:,} others." if more else "."
        elif any(row is None or row.number != n for row, n in zip_longest(rows, numbers)):
            detail = f"Its statements are not those from {numbers.start} to {numbers.stop - 1}."
        else:
            detail = "" if _totals_agree(period, rows) else "Its totals are not its statements'."
        if detail:
            yield Finding(str(period.key), "period", detail)

    def _check_total_and_rounding(
        self, row: StatementRow, lines: list[StatementLine]
    ) -> Iterator[str]:
        """Works out again a statement's total, what it brings forward, and its rounding."""
        payer = row.advertiser, row.currency
        total, brought, due, carried = map(
            to_nanos, (row.total, row.brought_forward, row.due, row.carried)
        )
        last = self._carried.get(payer, 0 if self._leaves.start == 0 else None)
        self._carried[payer] = carried
        if total != (exact := sum(to_nanos(line.amount) for line in lines)):
            yield f"Its total is {row.total}, but its lines give {from_nanos(exact)}."
        if last is not None and brought != last:
            yield f"It brings {row.brought_forward} forward, but {from_nanos(last)} was carried."
        elif 2 * abs(brought) > NANOS:
            yield f"It brings {row.brought_forward} forward, which no rounding leaves."
        if not 0 <= row.decimals <= 9:
            yield f"No currency has {row.decimals} decimals."
            return
        unit = 10 ** (9 - row.decimals)
        rounded = unit * round(Fraction(total + brought, unit))
        if (due, carried) != (rounded, total + brought - rounded):
            yield (
                f"It asks for {row.due} and carries {row.carried}, but rounding gives "
                f"{from_nanos(rounded, row.decimals)} and {from_nanos(total + brought - rounded)}."
            )


def _check_heading(row: StatementRow, period: PeriodRow) -> Iterator[str]:
    expected = period.id, clock.to_stored_text(period.until), period.checkpoint
    if (row.period, row.until, row.checkpoint) != expected:
        yield f"Its period, end or checkpoint is not that of {period.key}."


def _check_lines(lines: list[StatementLine], account: Account) -> Iterator[str]:
    """Compares a statement's lines with those that the log gives."""
    stored, expected = Counter(lines), Counter(account.lines())
    extra, missing = stored - expected, expected - stored
    for differing, words in ((extra, "does not give its line"), (missing, "gives the line")):
        for line in [*differing][:1]:
            fields = (f"{name} {value}" for name, value in structs.asdict(line).items() if value)
            yield f"The log {words} with {', '.join(fields)}."
    if not account.needs_statement:
        yield "Its advertiser has no charge, void or credit in the period."


def _totals_agree(period: PeriodRow, rows: list[StatementRow]) -> bool:
    sums: Counter[tuple[str, str]] = Counter()
    try:
        for total in msgspec.json.decode(period.totals, type=list[PeriodTotal]):
            sums[total.currency, "count"] += total.statements
            sums[total.currency, "total"] += to_nanos(total.total)
            sums[total.currency, "due"] += to_nanos(total.due)
        for row in rows:
            sums[row.currency, "count"] -= 1
            sums[row.currency, "total"] -= to_nanos(row.total)
            sums[row.currency, "due"] -= to_nanos(row.due)
    except _UNREADABLE:
        return False
    return not any(sums.values())


def _well_typed(rows: Iterable[Row], findings: list[Finding]) -> list[Row]:
    """The rows whose fields have the right types. Each of the others adds a finding."""
    readable = []
    for row in rows:
        try:
            readable.append(msgspec.convert(structs.asdict(row), type(row)))
        except msgspec.ValidationError as error:
            findings.append(Finding(str(row.key), row.key.kind, f"It cannot be read: {error}."))
    return readable
