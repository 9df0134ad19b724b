"""The spend report: exact sums from the ledger, as rows or as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from msgspec import structs
from sqlalchemy import BigInteger, ColumnElement, Connection, func, literal, select

from app.billing.tables import ledger
from app.core.clock import Period
from app.core.money import NANOS, from_nanos
from clearslot.wire.billing import SpendRow

_LIMB = 10**6
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # and their full-width forms


def spend(connection: Connection, period: Period, advertiser: str | None) -> list[SpendRow]:
    query = (
        select(
            ledger.c.advertiser,
            ledger.c.currency,
            *(func.count().filter(ledger.c.type == t) for t in ("impression", "click", "void")),
            func.sum(ledger.c.predicted_nanoclicks),
            *amount_limbs(),
        )
        .where(ledger.c.occurred_at >= period.start, ledger.c.occurred_at < period.end)
        .group_by(ledger.c.advertiser, ledger.c.currency)
        .order_by(ledger.c.advertiser, ledger.c.currency)
    )
    if advertiser is not None:
        query = query.where(ledger.c.advertiser == advertiser)
    return [
        SpendRow(
            name,
            currency,
            shown,
            clicks,
            from_nanos(join_limbs(limbs)),
            int(predicted) / NANOS,
            voids,
        )
        for name, currency, shown, clicks, voids, predicted, *limbs in connection.execute(query)
    ]


def amount_limbs() -> list[ColumnElement[Any]]:
    """The sum of amounts in three parts, since ten of the largest would overflow 64 bits.

    Both databases divide towards zero, so the parts of a credit add up too.
    """
    amount, limb = ledger.c.amount_nanos, literal(_LIMB, BigInteger)
    parts = amount % limb, amount // limb % limb, amount // literal(_LIMB**2, BigInteger)
    return [func.sum(part) for part in parts]


def join_limbs(limbs: Sequence[Any]) -> int:
    return sum(int(limb) * int(_LIMB**place) for place, limb in enumerate(limbs))


def to_csv(rows: Sequence[SpendRow]) -> bytes:
    """A name that a spreadsheet would run as a formula gets an apostrophe in front."""
    out = io.StringIO()
    out.write(",".join(SpendRow.__struct_fields__) + "\r\n")
    writer = csv.writer(out, quoting=csv.QUOTE_ALL)  # or a ; in a name could start a new cell
    for row in rows:
        guard = "'" if row.advertiser.lstrip().startswith(_FORMULA_STARTS) else ""
        writer.writerow((guard + row.advertiser, *structs.astuple(row)[1:]))
    text = out.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark
