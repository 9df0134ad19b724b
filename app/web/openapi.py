"""OpenAPI for routes that read and write msgspec types, which FastAPI cannot see by itself."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import msgspec
from fastapi import FastAPI

from app.web.bodies import PROBLEM_TYPE
from clearslot.wire.problems import Problem

REFERENCE = "#/components/schemas/{name}"


def schemas_of(kinds: Iterable[type]) -> dict[str, Any]:
    """Each kind and all that it holds, by name."""
    _, schemas = msgspec.json.schema_components(kinds, ref_template=REFERENCE)
    for schema in schemas.values():
        _require_marked_fields(schema)
        _simplify(schema)
    return schemas


def _require_marked_fields(schema: dict[str, Any]) -> None:
    """A field that is marked `REQUIRED` may be neither left out nor null."""
    for name, field in schema.get("properties", {}).items():
        if field.pop("x-required", False):
            (not_null,) = (each for each in field.pop("anyOf") if each != {"type": "null"})
            field.update(not_null)
            schema["required"].append(name)


def _simplify(schema: dict[str, Any]) -> None:
    """Changes nothing about which values are valid."""
    # openapi-python-client stops at this end of a tuple, which `maxItems` states anyway.
    if schema.get("items") is False:
        del schema["items"]
    # openapi-typescript makes a field required if it has a default.
    if (default := schema.pop("default", None)) is not None:
        _describe_default(schema, default)
    for inner in _inner_schemas(schema):
        _simplify(inner)


def _describe_default(schema: dict[str, Any], default: object) -> None:
    description = schema.get("description", "")
    if "default" not in description.lower():
        value = json.dumps(msgspec.to_builtins(default))
        schema["description"] = f"{description} Default `{value}`.".lstrip()


def _inner_schemas(schema: dict[str, Any]) -> list[dict[str, Any]]:
    inner = [
        *schema.get("properties", {}).values(),
        *(
            each
            for key in ("allOf", "anyOf", "oneOf", "prefixItems")
            for each in schema.get(key, ())
        ),
        schema.get("items"),
        schema.get("additionalProperties"),
    ]
    return [each for each in inner if isinstance(each, dict)]


# A Struct for JSON, a media type for text, or a list of forms: `[SpendReport, "text/csv"]`.
Content: TypeAlias = type | str | list[type | str]

_ERRORS = {
    400: "The body is not JSON.",
    401: "The key is missing, unknown or revoked.",
    403: "The key lacks the role. Or there are no keys yet, and the call is not from this machine.",
    404: "No stored auction has this id.",
    408: "The body came too slowly.",
    409: "The id belongs to a different auction, or to a damaged record.",
    412: "It has changed since the version in `If-Match`. Fetch it again.",
    413: "The body is too large.",
    415: "The body has an encoding or a type that this route does not read.",
    422: "Something is wrong or past a limit. `errors` says where, and how to mend it.",
    503: "The database is unavailable, or the service is overloaded. Retry after `Retry-After`.",
}
_schemas: dict[type, None] = {Problem: None}


def documented(
    answers: Mapping[int, tuple[Content | None, str]],
    *,
    body: Content | None = None,
    examples: Mapping[str, Any] | None = None,
    errors: Iterable[int] | Mapping[int, str] = (),
    guarded: bool = True,
) -> dict[str, Any]:
    """A route's keyword arguments. The first of `answers` is its usual one.

    `errors` lists statuses, or maps each to the route's own words. `examples` are of the body's
    first form.
    """
    words = _ERRORS | dict(errors) if isinstance(errors, Mapping) else _ERRORS
    statuses = {
        *errors,
        *((401, 403, 422, 503) if guarded else ()),
        *((400, 408, 413, 415) if body else ()),
    }
    problem = {PROBLEM_TYPE: _schema(Problem)}
    responses = {
        status: {"description": description} | ({"content": _content(content)} if content else {})
        for status, (content, description) in answers.items()
    } | {status: {"description": words[status], "content": problem} for status in sorted(statuses)}
    arguments: dict[str, Any] = {"status_code": next(iter(answers)), "responses": responses}
    if body:
        content = _content(body)
        next(iter(content.values()))["examples"] = examples or {}
        if "application/json" not in content:  # generators know no text body, and skip its route
            content["application/octet-stream"] = {"schema": {"type": "string", "format": "binary"}}
        arguments["openapi_extra"] = {"requestBody": {"required": True, "content": content}}
    return arguments


def add_schemas(app: FastAPI) -> None:
    """Add the schemas that `documented` referred to, once the app's document is asked for."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        schemas = document["components"].setdefault("schemas", {})
        if Problem.__name__ not in schemas:
            schemas.update(schemas_of(_schemas))
            _drop_assumed_json(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _drop_assumed_json(document: dict[str, Any]) -> None:
    """FastAPI gives an empty JSON answer to a route that answers only in text."""
    for path in document["paths"].values():
        for answer in (each for route in path.values() for each in route["responses"].values()):
            if answer.get("content", {}).get("application/json") == {"schema": {}}:
                del answer["content"]["application/json"]


def _content(content: Content) -> dict[str, dict[str, Any]]:
    return {
        form if isinstance(form, str) else "application/json": _schema(form)
        for form in (content if isinstance(content, list) else [content])
    }


def _schema(form: type | str) -> dict[str, Any]:
    if isinstance(form, str):
        return {"schema": {"type": "string"}}
    _schemas[form] = None
    return {"schema": {"$ref": REFERENCE.format(name=form.__name__)}}
