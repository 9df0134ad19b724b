"""What the routes of campaigns and of ads have in common."""

from collections.abc import Container, Mapping
from functools import partial
from typing import Any

from fastapi import Request, Response

from app.access.dependencies import MANAGE, MANAGE_OR_AUDIT
from app.campaigns.contents import Kind
from app.campaigns.documents import stored_ad, stored_campaign
from app.campaigns.editing import Edit, Editor
from app.campaigns.fields import read_fields
from app.campaigns.parameters import etag
from app.web.messages import json_response, read_body
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY
from app.web.worker import worker_of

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
    version, created = await worker.part(Editor).apply(edit)
    answer = stored_ad(version) if kind == "ad" else stored_campaign(version)
    return tagged(answer, version.version, 201 if created else 200)


def tagged(answer: object, version: int, status: int = 200) -> Response:
    response = json_response(answer, status)
    response.headers.update(etag(version))
    return response
