"""A caller's values as JSON, as query parameters and as parts of a path."""

import json
from collections.abc import KeysView, Mapping, ValuesView
from datetime import date
from typing import Any
from urllib.parse import quote

import msgspec


def to_json(body: Any) -> bytes:
    """By the standard library, which writes NaN for the service to refuse. msgspec would write
    null, and so turn a broken `max_price` into no cap.
    """
    return json.dumps(body, separators=(",", ":"), default=plain).encode()


def plain(value: Any) -> Any:
    return msgspec.to_builtins(value, enc_hook=_from_foreign)


def to_parameter(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, list | tuple):
        return ",".join(map(to_parameter, value))
    return str(value)


def to_segment(name: str | int) -> str:
    segment = quote(str(name), safe="")
    return segment if segment.strip(".") else segment.replace(".", "%2E")  # ".." would climb


def _from_foreign(value: Any) -> Any:
    """Click rates often come straight from a model, as NumPy's or pandas's numbers and arrays."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    if isinstance(value, date):  # a subclass, such as pandas's Timestamp
        return value.isoformat()
    if not hasattr(value, "tolist"):
        raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")
    array = value.to_numpy() if hasattr(value, "to_numpy") else value
    dtype: Any = getattr(array, "dtype", None)
    if getattr(dtype, "kind", None) == "f" and dtype.itemsize != 8:
        # Send the number as it prints. Widened, a float32 of 0.01 is 0.00999999978, under a floor.
        return array.astype(str).astype(float).tolist()
    return value.tolist()
