"""All ads as a CSV file that imports with no change."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator
from operator import attrgetter
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import msgspec
from sqlalchemy import Connection, select

from app.campaigns import store
from app.campaigns.models import AdContent, ad_fields, campaign_fields, read_ad, read_campaign
from app.campaigns.spreadsheets.cells import NAMES
from app.campaigns.spreadsheets.columns import CAMPAIGN_COLUMNS, COLUMNS
from app.campaigns.store import Filter
from app.campaigns.tables import latest, versions
from app.core.text import guard

_AT_ONCE = 1000
_IN_MEMORY = 64 * 2**20  # a larger file waits on disk


def export(connection: Connection, only: Filter) -> tuple[int, Iterator[bytes]]:
    """The file's size and bytes. It is written first, so that a failure cannot cut it short."""
    file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (`_chunks` closes it)
    file.write(f"{','.join(COLUMNS)}\r\n".encode())
    mark = b""
    for rows in _pages(connection, only):
        text = io.StringIO()
        # Without quotes, a ; in a name could start a new cell, and so a formula.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
        file.write(page := text.getvalue().encode())
        if not page.isascii():
            mark = codecs.BOM_UTF8  # Excel needs it
    return len(mark) + file.tell(), _chunks(mark, file)


def _chunks(mark: bytes, file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield mark
        while chunk := file.read(2**18):
            yield chunk


def _pages(connection: Connection, only: Filter) -> Iterator[Iterable[list[str]]]:
    """By campaign, each of which is read once, so that its rows agree even if it is edited."""
    listed = select(latest.c.revision).where(*only.conditions("ad"))
    revisions = connection.scalars(listed.order_by(latest.c.campaign, latest.c.id)).all()
    campaigns: dict[str, dict[str, str]] = {}
    for start in range(0, len(revisions), _AT_ONCE):
        wanted = versions.c.revision.in_(revisions[start : start + _AT_ONCE])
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
    if isinstance(value, str):
        return guard(value) if column in NAMES else value
    return msgspec.json.encode(value).decode()
