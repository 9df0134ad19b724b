"""JSON Schemas of msgspec types, in the part of the standard that client generators read well."""

import json
from collections.abc import Iterable
from typing import Any

import msgspec

REFERENCE = "#/components/schemas/{name}"


def schemas_of(kinds: Iterable[type]) -> dict[str, Any]:
    """Each kind and all that it holds, by name."""
    _, schemas = msgspec.json.schema_components(kinds, ref_template=REFERENCE)
    for schema in schemas.values():
        _simplify(schema)
    return schemas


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
