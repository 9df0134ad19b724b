"""The tables of budgets: running totals of the ledger, and each campaign's pacing plan."""

from typing import Any

from sqlalchemy import BigInteger, Column, Index, Table, Text
from sqlalchemy.engine import Dialect
from sqlalchemy.types import TypeDecorator

from app.storage.tables import metadata


class IntegerText(TypeDecorator[int]):
    """A whole number kept as text, since ten of the largest charges would overflow 64 bits."""

    impl = Text
    cache_ok = True

    def process_result_value(self, value: Any, dialect: Dialect) -> int | None:
        return None if value is None else int(value)


# A charge locks its campaign's "total" row, so that a campaign's charges happen one at a time.
balances = Table(
    "balances",
    metadata,
    Column("campaign", Text, primary_key=True),
    Column("period", Text, primary_key=True),  # "total", or a budget day
    Column("entries", BigInteger, nullable=False),  # charges and voids
    Column("spent_nanos", IntegerText, nullable=False),
    Column("asked_nanos", IntegerText, nullable=False),  # Balance.gross
    Column("delay", BigInteger, nullable=False),  # the mean, from an auction to its charge
    Column("stamp", BigInteger, nullable=False),  # see storage/changes.py
    Index("balances_by_stamp", "stamp"),
)

# Charging never reads this table. Losing it would only make pacing start afresh.
plans = Table(
    "pacing_plans",
    metadata,
    Column("campaign", Text, primary_key=True),
    Column("plan", Text, nullable=False),  # JSON
    Column("stamp", BigInteger, nullable=False),
    Index("pacing_plans_by_stamp", "stamp"),
)
