"""The spend report: exact sums from the ledger, as rows or as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from sqlalchemy import BigInteger, ColumnElement, Connection, func, literal, select

from app.billing.local_days import day_number, day_text
from app.billing.selection import Selection
from app.billing.tables import ledger
from app.core.errors import InvalidError
from app.core.money import NANOS, from_nanos
from app.core.sheets import is_formula
from app.core.wording import quote, suggest
from clearslot.wire.billing import SpendRow

GROUPS = ("day", "budget_day", "campaign", "ad", "slot")
MOST_ROWS = 100_000  # of a grouped report

_LIMB = 10**6
_TOTALS = ("impressions", "clicks", "spend", "predicted_clicks", "voids")


def read_groups(text: str | None) -> list[str]:
    names = [name.strip().lower() for name in (text or "").split(",") if name.strip()]
    for name in names:
        if name not in (*GROUPS, "advertiser", "currency"):  # the last two always apply
            advice = suggest(name, GROUPS)
            raise InvalidError.at("/group_by", f"Cannot group by {quote(name)}. {advice}")
    return [name for name in dict.fromkeys(names) if name in GROUPS]


def spend(connection: Connection, selection: Selection, groups: Sequence[str]) -> list[SpendRow]:
    keys = [
        day_number(connection, selection.zone) if name == "day" else ledger.c[name]
        for name in ("advertiser", "currency", *groups)
    ]
    query = (
        select(
            *keys,
            *(func.count().filter(ledger.c.type == t) for t in ("impression", "click", "void")),
            func.sum(ledger.c.predicted_nanoclicks),
            *amount_limbs(),
            *amount_limbs(ledger.c.waived_nanos),
        )
        .where(*selection.conditions())
        .group_by(*keys)
        .order_by(*(key.nulls_first() for key in keys))
    )
    rows = connection.execute(query.limit(MOST_ROWS + 1) if groups else query).all()
    if groups and len(rows) > MOST_ROWS:
        raise InvalidError.at(
            "/group_by",
            f"The report has over {MOST_ROWS:,} rows. Group by less, or select less with from, to, "
            "advertiser or campaign.",
        )
    return [_spend_row(row, groups) for row in rows]


def amount_limbs(amount: ColumnElement[Any] = ledger.c.amount_nanos) -> list[ColumnElement[Any]]:
    """The sum of amounts in three parts, since ten of the largest would overflow 64 bits.

    Both databases divide towards zero, so the parts of a credit add up too.
    """
    limb = literal(_LIMB, BigInteger)
    parts = amount % limb, amount // limb % limb, amount // literal(_LIMB**2, BigInteger)
    return [func.sum(part) for part in parts]


def join_limbs(limbs: Sequence[Any]) -> int:
    return sum(int(limb or 0) * int(_LIMB**place) for place, limb in enumerate(limbs))


def to_csv(rows: Sequence[SpendRow], groups: Sequence[str]) -> bytes:
    """Without groups the columns are the first release's, which programs read by position."""
    names, totals = ("advertiser", "currency", *groups), (*_TOTALS, "waived") if groups else _TOTALS
    out = io.StringIO()
    out.write(",".join((*names, *totals)) + "\r\n")
    writer = csv.writer(out, quoting=csv.QUOTE_ALL)  # or a ; in a name could start a new cell
    for row in rows:
        texts = [_guarded(getattr(row, name) or "") for name in names]
        writer.writerow(texts + [getattr(row, name) for name in totals])
    text = out.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark


def _spend_row(row: Sequence[Any], groups: Sequence[str]) -> SpendRow:
    advertiser, currency, *rest = row
    values = dict(zip(groups, rest, strict=False))
    if "day" in values:
        values["day"] = day_text(values["day"])
    shown, clicks, voids, predicted, *limbs = rest[len(groups) :]
    spent, waived = from_nanos(join_limbs(limbs[:3])), from_nanos(join_limbs(limbs[3:]))
    return SpendRow(
        advertiser, currency, shown, clicks, spent, int(predicted) / NANOS, voids, waived, **values
    )


def _guarded(name: str) -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe in front."""
    return "'" + name if is_formula(name) else name
