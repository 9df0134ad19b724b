"""OpenAPI for routes that read and write msgspec types, which FastAPI cannot see by itself."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from fastapi import FastAPI

from app.web.messages import PROBLEM_TYPE
from clearslot.wire.problems import Problem

_REFERENCE = "#/components/schemas/{name}"
_ERRORS = {
    400: "The body is not JSON.",
    401: "The key is missing, unknown or revoked.",
    403: "The key lacks the role. Or there are no keys yet, and the call is not from this machine.",
    404: "No stored auction has this id.",
    408: "The body came too slowly.",
    409: "The id belongs to a different auction, or to a damaged record.",
    413: "The body is too large.",
    422: "Something is wrong or past a limit. `errors` says where, and how to mend it.",
    503: "The database is unavailable, or the service is overloaded. Retry after `Retry-After`.",
}
_schemas: dict[type, None] = {Problem: None}


def documented(
    answers: Mapping[int, tuple[type, str]],
    *,
    body: type | None = None,
    examples: Mapping[str, Any] | None = None,
    errors: Iterable[int] = (),
    guarded: bool = True,
) -> dict[str, Any]:
    """A route's keyword arguments. The first of `answers` is its usual one."""
    statuses = {
        *errors,
        *((401, 403, 422, 503) if guarded else ()),
        *((400, 408, 413) if body else ()),
    }
    responses = {
        status: {"description": description, "content": {"application/json": _content(schema)}}
        for status, (schema, description) in answers.items()
    } | {
        status: {"description": _ERRORS[status], "content": {PROBLEM_TYPE: _content(Problem)}}
        for status in sorted(statuses)
    }
    arguments: dict[str, Any] = {"status_code": next(iter(answers)), "responses": responses}
    if body:
        content = {"application/json": _content(body) | {"examples": examples}}
        arguments["openapi_extra"] = {"requestBody": {"required": True, "content": content}}
    return arguments


def add_schemas(app: FastAPI) -> None:
    """Add the schemas that `documented` referred to, once the app's document is asked for."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        if "schemas" not in document["components"]:
            _, schemas = msgspec.json.schema_components(_schemas, ref_template=_REFERENCE)
            document["components"]["schemas"] = schemas
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _content(schema: type) -> dict[str, Any]:
    _schemas[schema] = None
    return {"schema": {"$ref": _REFERENCE.format(name=schema.__name__)}}
