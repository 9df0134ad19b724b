"""The parameters and headers that the routes of campaigns and ads share."""

import re
from collections.abc import Container
from typing import Annotated

from fastapi import Depends, Header, Path, Query

from app.campaigns.listing import Filter
from app.campaigns.revising import id_fault
from app.core.errors import InvalidError, MalformedError
from app.web.parameters import advertiser_filter
from clearslot.wire.campaigns import Status

# A proxy that compresses an answer marks its tag as weak, and a shell may eat the quotes.
_is_tag = re.compile(r'(?:W/)?("?)([0-9]{1,18})\1').fullmatch
_ANY_VERSION = range(1, 2**63)


def etag(version: int) -> dict[str, str]:
    return {"ETag": f'"{version}"', "Cache-Control": "no-store"}  # spend moves within a version


async def _only_over(
    if_match: Annotated[
        str | None, Header(description="An `ETag`: write only if that is still the current one.")
    ] = None,
    if_none_match: Annotated[
        str | None, Header(description="`*`: write only if it does not exist yet.")
    ] = None,
) -> Container[int] | None:
    if if_none_match is not None:
        if if_none_match.strip() != "*" or if_match is not None:
            raise MalformedError("A write takes If-None-Match only as *, and without If-Match.")
        return [0]
    if if_match is None:
        return None
    if if_match.strip() == "*":
        return _ANY_VERSION
    tags = (_is_tag(tag.strip()) for tag in if_match.split(","))
    return {int(tag[2]) for tag in tags if tag} - {0}


async def _filter(
    advertiser: Annotated[str | None, Query(description="Only this advertiser's.")] = None,
    campaign: Annotated[str | None, Query(description="Only this campaign, or its ads.")] = None,
    status: Annotated[Status | None, Query(description="Only with this `status`.")] = None,
) -> Filter:
    if campaign and (fault := id_fault("/campaign", campaign)):
        raise InvalidError.of([fault])
    return Filter(advertiser_filter(advertiser, "/advertiser"), campaign or None, status)


Id = Annotated[str, Path(alias="id", description="Up to 128 letters, digits and `._:-`.")]
OnlyOver = Annotated[Container[int] | None, Depends(_only_over)]
Filtered = Annotated[Filter, Depends(_filter)]
Limit = Annotated[int, Query(ge=1, le=1000, description="Items on a page.")]
Cursor = Annotated[str | None, Query(description="The last page's `next_cursor`.")]
