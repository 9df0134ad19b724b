"""Path and query parameters that several routes take."""

from typing import Annotated

from fastapi import Depends, Path, Query

from app.auctions.rules import has_control
from app.clock import Period
from app.errors import InvalidError

_TIME = "An ISO 8601 date or time, in UTC unless it says otherwise."


async def _period(
    start: Annotated[str | None, Query(alias="from", description=f"{_TIME} Included.")] = None,
    end: Annotated[str | None, Query(alias="to", description=f"{_TIME} Excluded.")] = None,
) -> Period:
    return Period.read(start, end)


InPeriod = Annotated[Period, Depends(_period)]
AuctionId = Annotated[str, Path(alias="id", description="The auction's id.")]


def advertiser_filter(name: str | None, pointer: str) -> str | None:
    if name and has_control(name):
        raise InvalidError.at(pointer, "An advertiser's name has no control characters.")
    return name or None
