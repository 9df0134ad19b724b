"""Which entries a report or a listing is about."""

import re
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo

from fastapi import Depends, Query
from sqlalchemy import ColumnElement

from app.billing.tables import ledger
from app.campaigns.fields import read_zone
from app.core.clock import Period
from app.core.errors import InvalidError
from app.core.names import ID_RULE, is_id
from app.web.parameters import advertiser_filter

_TIME = "An ISO 8601 date or time, in `time_zone` unless it says otherwise."
_ZONE = "An IANA name such as `Europe/Paris`, for `day`, `from` and `to`. Default: UTC."


class Selection(NamedTuple):
    period: Period
    zone: ZoneInfo
    advertiser: str | None
    campaign: str | None

    def conditions(self) -> list[ColumnElement[bool]]:
        start, end = self.period
        names = (ledger.c.advertiser, self.advertiser), (ledger.c.campaign, self.campaign)
        return [
            ledger.c.occurred_at >= start,
            ledger.c.occurred_at < end,
            *(column == name for column, name in names if name),
        ]


async def _selection(
    start: Annotated[str | None, Query(alias="from", description=f"{_TIME} Included.")] = None,
    end: Annotated[str | None, Query(alias="to", description=f"{_TIME} Excluded.")] = None,
    time_zone: Annotated[str | None, Query(description=_ZONE)] = None,
    advertiser: Annotated[str | None, Query(description="Only this advertiser.")] = None,
    campaign: Annotated[str | None, Query(description="Only this campaign.")] = None,
) -> Selection:
    if campaign and not is_id(campaign):
        raise InvalidError.at("/campaign", ID_RULE)
    zone = _read_zone(time_zone) if time_zone else ZoneInfo("UTC")
    period = Period.read(start, end, zone)
    return Selection(period, zone, advertiser_filter(advertiser, "/advertiser"), campaign)


Selected = Annotated[Selection, Depends(_selection)]


def _read_zone(text: str) -> ZoneInfo:
    try:
        # In a query string, the + of Etc/GMT+5 arrives as a space.
        return ZoneInfo(read_zone(re.sub(r"(?i)(?<=gmt) (?=\d)", "+", text)))
    except InvalidError as error:
        raise InvalidError.at("/time_zone", str(error)) from None
