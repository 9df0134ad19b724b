"""The spend report as it is answered, in JSON or CSV."""

from collections.abc import Sequence

from sqlalchemy import Connection

from app.billing.entries import LedgerFilter
from app.core.csv_files import CsvFile, text_cell
from app.core.errors import InvalidError
from app.core.money import NANOS, from_nanos
from app.core.text import quote, suggest
from app.reports.queries import add_up
from clearslot.wire.billing import SpendRow

GROUPS = "day", "month", "budget_day", "campaign", "ad", "product", "placement", "slot", "query"

_FIXED_GROUPS = "advertiser", "currency"
# Programs read the first release's columns by position.
_DEFAULT_FIGURES = "impressions", "clicks", "spend", "predicted_clicks", "voids"
_FIGURES = *_DEFAULT_FIGURES, "waived", "repeat_clicks", "orders", "sales", "roas"


def read_groups(text: str | None) -> list[str]:
    """Parses `group_by` into the names to group by, beside advertiser and currency."""
    names = _names_in(text)
    for name in names:
        if name not in (*GROUPS, *_FIXED_GROUPS):
            advice = suggest(name, GROUPS)
            raise InvalidError.at("/group_by", f"Cannot group by {quote(name)}. {advice}")
    return [name for name in names if name in GROUPS]


def read_columns(text: str | None, groups: Sequence[str]) -> list[str]:
    """Parses `columns` into the CSV's columns. Without it, they are those of earlier releases."""
    known, names = (*_FIXED_GROUPS, *groups, *_FIGURES), _names_in(text)
    for name in names:
        if name not in known:
            advice = "Add it to group_by too." if name in GROUPS else suggest(name, known)
            raise InvalidError.at("/columns", f"The report has no column {quote(name)}. {advice}")
    return names or [*_FIXED_GROUPS, *groups, *_DEFAULT_FIGURES, *(["waived"] if groups else [])]


def _names_in(text: str | None) -> list[str]:
    names = (name.strip().lower() for name in (text or "").split(","))
    return list(dict.fromkeys(filter(None, names)))


def spend_rows(
    connection: Connection, selection: LedgerFilter, groups: Sequence[str]
) -> list[SpendRow]:
    """Adds up the selected entries by advertiser, by currency and by each of `groups`."""
    found = add_up(
        connection, selection.period, selection.zone, (*_FIXED_GROUPS, *groups), selection.only
    )
    rows = []
    for (advertiser, currency, *values), sums in found.items():
        row = SpendRow(
            advertiser or "",
            currency or "",
            sums.impressions,
            sums.clicks,
            from_nanos(sums.spend),
            sums.predicted_nanoclicks / NANOS,
            sums.voids,
            from_nanos(sums.waived),
            repeat_clicks=sums.repeat_clicks,
            orders=sums.orders,
            sales=from_nanos(sums.sales),
            roas=sums.roas,
        )
        for name, value in zip(groups, values, strict=True):
            setattr(row, name, value)
        rows.append(row)
    return rows


def to_csv(rows: Sequence[SpendRow], columns: Sequence[str]) -> bytes:
    file = CsvFile(columns)
    file.add(
        [getattr(row, n) if n in _FIGURES else text_cell(getattr(row, n)) for n in columns]
        for row in rows
    )
    return b"".join(file.chunks())
