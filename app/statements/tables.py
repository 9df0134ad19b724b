"""The tables of closed periods, statements and credits, and the records of their rows.

A record has its fields in the order of the columns. Its leaf in the sealed log is a hash of them,
so a field can never be renamed, and a new one must default to None.
"""

from typing import TypeAlias

from msgspec import Struct, structs
from sqlalchemy import BigInteger, Column, Index, Table, Text

from app.sealed_log.leaves import FinanceKey, finance_leaf
from app.storage.tables import Blob, metadata

periods = Table(
    "periods",
    metadata,
    Column("id", Text, primary_key=True),
    Column("number", BigInteger, nullable=False),
    Column("until", BigInteger, nullable=False),
    Column("time_zone", Text, nullable=False),
    Column("closed_at", BigInteger, nullable=False),
    Column("key_id", Text),
    Column("checkpoint", Text, nullable=False),
    Column("log_size", BigInteger, nullable=False),
    Column("first_leaf", BigInteger, nullable=False),
    Column("first_statement", BigInteger, nullable=False),
    Column("statement_count", BigInteger, nullable=False),
    Column("totals", Blob, nullable=False),
    Index("periods_by_number", "number", unique=True),
)

statements = Table(
    "statements",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("period", Text, nullable=False),
    Column("until", Text, nullable=False),
    Column("advertiser", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("lines", Blob, nullable=False),
    Column("total", Text, nullable=False),
    Column("brought_forward", Text, nullable=False),
    Column("due", Text, nullable=False),
    Column("carried", Text, nullable=False),
    Column("decimals", BigInteger, nullable=False),
    Column("checkpoint", Text, nullable=False),
    Index("statements_by_period", "period", "number"),
    Index("statements_by_advertiser", "advertiser", "currency", "number"),
)

credits = Table(
    "credits",
    metadata,
    Column("id", Text, primary_key=True),
    Column("occurred_at", BigInteger, nullable=False),
    Column("advertiser", Text, nullable=False),
    Column("currency", Text, nullable=False),
    Column("campaign", Text),
    Column("amount_nanos", BigInteger, nullable=False),
    Column("reason", Text, nullable=False),
    Column("reverses", Text),
    Column("key_id", Text),
    Index("credits_by_time", "occurred_at", "id"),
    Index("credits_by_reversed", "reverses", unique=True),
)


class PeriodRow(Struct, frozen=True):
    """A closed period. An entry or a credit belongs to the first period that `covers` it."""

    id: str
    number: int  # from 1, in the order of closing
    until: int
    time_zone: str
    closed_at: int  # when the close began
    key_id: str | None
    checkpoint: str
    log_size: int  # how many leaves the log had at that checkpoint
    first_leaf: int  # an audit that starts here, or earlier, sees all that the period took
    first_statement: int
    statement_count: int
    totals: bytes  # JSON of `PeriodTotal`s

    @property
    def key(self) -> FinanceKey:
        return FinanceKey("period", self.id)

    @property
    def written_at(self) -> int:
        return self.closed_at

    def covers(self, leaf_index: int, occurred_at: int) -> bool:
        """Whether an entry or a credit is in this period or in an earlier one."""
        return leaf_index < self.log_size and occurred_at < self.until


class StatementRow(Struct, frozen=True):
    """A `Statement` exactly as it is answered, so that its reader can work out its leaf.

    Amounts are decimal text for that reason, and because a sum of nanos may not fit in 64 bits.
    """

    number: int
    period: str
    until: str
    advertiser: str
    currency: str
    lines: bytes  # JSON of `StatementLine`s, with sorted keys
    total: str
    brought_forward: str
    due: str
    carried: str
    decimals: int
    checkpoint: str

    @property
    def key(self) -> FinanceKey:
        return FinanceKey("statement", str(self.number))

    @property
    def written_at(self) -> None:
        """None, since a statement has no time apart from its period's."""


class CreditRow(Struct, frozen=True):
    """A credit, or the reversal of one."""

    id: str
    occurred_at: int
    advertiser: str
    currency: str
    campaign: str | None
    amount_nanos: int  # what is given back, and so negative for a reversal
    reason: str
    reverses: str | None
    key_id: str | None

    @property
    def key(self) -> FinanceKey:
        return FinanceKey("credit", self.id)

    @property
    def written_at(self) -> int:
        return self.occurred_at


FinanceRow: TypeAlias = PeriodRow | StatementRow | CreditRow


def leaf_of(row: FinanceRow) -> str:
    """The text of a row's leaf in the sealed log."""
    return finance_leaf(row.key, structs.asdict(row))
