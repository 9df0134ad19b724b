"""Exports ads and their campaigns as a CSV file, which imports again without changing anything."""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

import msgspec
from more_itertools import chunked
from sqlalchemy import Connection, select

from app.campaigns import store
from app.campaigns.models import AdContent, ad_fields, campaign_fields, read_ad, read_campaign
from app.campaigns.spreadsheets.cells import LIST_COLUMNS, NAME_COLUMNS, escape_cell, join_items
from app.campaigns.spreadsheets.reading import CAMPAIGN_COLUMNS, COLUMNS
from app.campaigns.store import Filter
from app.campaigns.tables import latest, versions
from app.core.csv_files import CsvFile

_BATCH_SIZE = 1000


def export(connection: Connection, filters: Filter) -> CsvFile:
    file = CsvFile(COLUMNS)
    for rows in _pages(connection, filters):
        file.add(rows)
    return file


def _pages(connection: Connection, filters: Filter) -> Iterator[Iterable[list[str]]]:
    """Yield rows in batches, by campaign. Each campaign is read once, so that its rows agree."""
    query = select(latest.c.revision).where(*filters.conditions("ad"))
    revisions = connection.scalars(query.order_by(latest.c.campaign, latest.c.id)).all()
    campaigns: dict[str, dict[str, str]] = {}
    for batch in chunked(revisions, _BATCH_SIZE):
        wanted = versions.c.revision.in_(batch)
        contents = connection.scalars(select(versions.c.content).where(wanted)).all()
        ads = sorted(map(read_ad, contents), key=attrgetter("campaign", "id"))
        campaigns = {name: cells for name, cells in campaigns.items() if name == ads[0].campaign}
        unread = {ad.campaign for ad in ads} - campaigns.keys()
        for name, version in store.current(connection, "campaign", unread).items():
            fields = campaign_fields(read_campaign(version.content))
            campaigns[name] = {
                column: _cell(column, fields[field]) for column, field in CAMPAIGN_COLUMNS.items()
            }
        yield [_row(ad, campaigns[ad.campaign]) for ad in ads]


def _row(ad: AdContent, campaign: dict[str, str]) -> list[str]:
    own = {column: _cell(column, value) for column, value in ad_fields(ad).items()}
    cells = campaign | own | {"ad": ad.id}
    return [cells[column] for column in COLUMNS]


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    if column in LIST_COLUMNS:
        return join_items(value)
    if isinstance(value, str):
        return escape_cell(value) if column in NAME_COLUMNS else value
    return msgspec.json.encode(value).decode()
