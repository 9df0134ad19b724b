"""Exports ads or campaigns as a CSV file, which imports again without changing anything."""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

from more_itertools import chunked
from sqlalchemy import Connection, select

from app.campaigns import store
from app.campaigns.models import (
    AdContent,
    CampaignContent,
    Kind,
    ad_fields,
    campaign_fields,
    read_ad,
    read_campaign,
)
from app.campaigns.spreadsheets.cells import format_cell
from app.campaigns.spreadsheets.columns import CAMPAIGN_COLUMNS, COLUMNS
from app.campaigns.store import Filter
from app.campaigns.tables import latest, versions
from app.core.csv_files import CsvFile

_BATCH_SIZE = 1000


def export(connection: Connection, kind: Kind, filters: Filter) -> CsvFile:
    """Write the selected ads, or the selected campaigns, as a CSV file."""
    file = CsvFile(COLUMNS if kind == "ad" else ("campaign", *CAMPAIGN_COLUMNS))
    for rows in (_ad_pages if kind == "ad" else _campaign_pages)(connection, filters):
        file.add(rows)
    return file


def _campaign_pages(connection: Connection, filters: Filter) -> Iterator[Iterable[list[str]]]:
    for contents in _batches(connection, "campaign", filters):
        campaigns = sorted(map(read_campaign, contents), key=attrgetter("id"))
        yield [[campaign.id, *_campaign_cells(campaign).values()] for campaign in campaigns]


def _ad_pages(connection: Connection, filters: Filter) -> Iterator[Iterable[list[str]]]:
    """Yield rows in batches, by campaign. Each campaign is read once, so that its rows agree."""
    campaigns: dict[str, dict[str, str]] = {}
    for contents in _batches(connection, "ad", filters):
        ads = sorted(map(read_ad, contents), key=attrgetter("campaign", "id"))
        campaigns = {name: cells for name, cells in campaigns.items() if name == ads[0].campaign}
        unread = {ad.campaign for ad in ads} - campaigns.keys()
        for name, version in store.current(connection, "campaign", unread).items():
            campaigns[name] = _campaign_cells(read_campaign(version.content))
        yield [_ad_row(ad, campaigns[ad.campaign]) for ad in ads]


def _batches(connection: Connection, kind: Kind, filters: Filter) -> Iterator[Sequence[bytes]]:
    query = select(latest.c.revision).where(*filters.conditions(kind))
    revisions = connection.scalars(query.order_by(latest.c.campaign, latest.c.id)).all()
    for batch in chunked(revisions, _BATCH_SIZE):
        wanted = versions.c.revision.in_(batch)
        yield connection.scalars(select(versions.c.content).where(wanted)).all()


def _campaign_cells(campaign: CampaignContent) -> dict[str, str]:
    fields = campaign_fields(campaign)
    return {
        column: format_cell(field, fields[field], campaign.time_zone)
        for column, field in CAMPAIGN_COLUMNS.items()
    }


def _ad_row(ad: AdContent, campaign: dict[str, str]) -> list[str]:
    own = {field: format_cell(field, value) for field, value in ad_fields(ad).items()}
    cells = campaign | own | {"ad": ad.id}
    return [cells[column] for column in COLUMNS]
