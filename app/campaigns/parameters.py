"""What the routes of campaigns and of ads have in common."""

import re
from collections.abc import Container, Mapping
from functools import partial
from typing import Annotated, Any

from fastapi import Depends, Header, Path, Query, Request, Response

from app.access.authorization import MANAGE, MANAGE_OR_AUDIT
from app.campaigns.editing import Edit, Editor
from app.campaigns.models import Kind, stored_ad, stored_campaign
from app.campaigns.store import Filter
from app.campaigns.validation import id_fault, read_fields
from app.core.errors import InvalidError, MalformedError
from app.web.bodies import json_response, read_body
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY, advertiser_filter
from app.web.worker import worker_of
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


LARGEST_BODY = 2**20
READS = [MANAGE_OR_AUDIT, KNOWN_QUERY]
WRITES = [MANAGE, KNOWN_QUERY]
UNKNOWN = {404: "None has this id."}


def documented_write(
    answer: type, body: type, example: Mapping[str, Any], *, creates: bool
) -> dict[str, Any]:
    answers = {200: (answer, "The current version: a new one, if anything changed.")}
    return documented(
        answers | ({201: (answer, "The first version.")} if creates else {}),
        body=body,
        examples={"example": {"value": example}},
        errors={412: "It is not at the version that `If-Match` or `If-None-Match` asks for."}
        | ({} if creates else UNKNOWN),
    )


async def write(
    request: Request, kind: Kind, name: str, only_over: Container[int] | None
) -> Response:
    worker = worker_of(request)
    body = await read_body(request, min(LARGEST_BODY, worker.settings.max_body_bytes))
    fields = await worker.by_size(len(body), partial(read_fields, body))
    merge, key_id = request.method == "PATCH", request.scope.get("key_id")
    edit = Edit(kind, name, fields, merge, only_over, key_id)
    version, created = await worker.component(Editor).apply(edit)
    answer = stored_ad(version) if kind == "ad" else stored_campaign(version)
    return tagged(answer, version.version, 201 if created else 200)


def tagged(answer: object, version: int, status: int = 200) -> Response:
    response = json_response(answer, status)
    response.headers.update(etag(version))
    return response
