"""Pages of campaigns, of ads, and of the versions of one."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import astuple
from sqlalchemy import ColumnElement, Connection

from app.campaigns import queries
from app.campaigns.budgets.progress import progress_of
from app.campaigns.contents import Kind, Version, read_campaign
from app.campaigns.documents import stored_campaign
from app.campaigns.tables import latest, versions
from app.core import clock
from app.core.errors import InvalidError
from app.core.money import from_nanos
from app.core.names import is_id
from clearslot.wire.campaigns import CampaignProgress

_BAD_CURSOR = "This is not a cursor of this list. Pass the last page's next_cursor as it came."


class Filter(NamedTuple):
    advertiser: str | None = None
    campaign: str | None = None
    status: str | None = None

    def conditions(self, kind: Kind) -> list[ColumnElement[bool]]:
        """On the table of latest versions."""
        campaign = latest.c.campaign if kind == "ad" else latest.c.id
        pairs = zip((latest.c.advertiser, campaign, latest.c.status), self, strict=True)
        wanted = (column == value for column, value in pairs if value is not None)
        return [latest.c.kind == kind, *wanted]


class Page(NamedTuple):
    versions: list[Version]
    next_cursor: str | None


def page(connection: Connection, kind: Kind, only: Filter, limit: int, cursor: str | None) -> Page:
    """Current versions by id, so that an edit between two pages repeats and skips nothing."""
    if cursor and not is_id(cursor):
        raise InvalidError.at("/cursor", _BAD_CURSOR)
    query = queries.CURRENT.where(*only.conditions(kind), latest.c.id > (cursor or ""))
    query = query.order_by(latest.c.id)
    found = [Version(*row) for row in connection.execute(query.limit(limit + 1)).all()]
    return Page(found[:limit], found[limit - 1].id if len(found) > limit else None)


def history(connection: Connection, kind: Kind, name: str, limit: int, cursor: str | None) -> Page:
    """Newest first."""
    if cursor and not re.fullmatch("[0-9]{1,18}", cursor):
        raise InvalidError.at("/cursor", _BAD_CURSOR)
    newest = queries.fetch(connection, kind, name).version
    query = queries.ALL.where(
        versions.c.kind == kind,
        versions.c.id == name,
        versions.c.version < int(cursor or newest + 1),
    ).order_by(versions.c.version.desc())
    found = [Version(*row) for row in connection.execute(query.limit(limit + 1)).all()]
    return Page(found[:limit], str(found[limit - 1].version) if len(found) > limit else None)


def with_progress(connection: Connection, campaigns: Sequence[Version]) -> list[CampaignProgress]:
    contents = [read_campaign(version.content) for version in campaigns]
    progress = progress_of(connection, contents, clock.now())
    answers = []
    for version in campaigns:
        made = progress[version.id]
        figures = from_nanos(made.spent_today), from_nanos(made.spent_total), made.pace, made.state
        answers.append(CampaignProgress(*astuple(stored_campaign(version)) + figures))
    return answers
