"""JSON as people send it: the one place where bytes become a typed request.

A clean body is decoded and validated in one pass. Any other is parsed loosely and then mended.
"""

import json
from collections import Counter
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from app.core.coercion import decoder_for, mend
from app.core.errors import InvalidError, MalformedError
from app.core.text import child, quote, suggest

__all__ = ["child", "parse_loosely", "quote", "read", "refuse_repeated_keys", "suggest"]

Body = TypeVar("Body")

_MOST_OBJECTS = 200_000  # far more than a valid body has; stops a flood of `{}` early
_UNCLEAN = (msgspec.DecodeError, UnicodeError, RecursionError)


def read(body: bytes, schema: type[Body], *, check_keys: bool = True) -> tuple[Body, bytes]:
    """The typed body, and the same as clean UTF-8 JSON: `body` itself unless it needed mending.

    Turn `check_keys` off for a stored body, or to call `refuse_repeated_keys` with a count.
    """
    key: type = schema
    decoder = decoder_for(key)
    try:
        typed = decoder.decode(body)
    except _UNCLEAN:
        pass
    else:
        if check_keys:
            refuse_repeated_keys(body)
        return typed, body
    clean = msgspec.json.encode(mend(parse_loosely(body), key))
    try:
        return decoder.decode(clean), clean
    except msgspec.DecodeError as error:  # a rule that mending has no words of its own for
        detail, _, path = str(error).partition(" - at `$")
        pointer = path.partition("[...]")[0].translate(str.maketrans(".[", "//", "]`"))
        raise InvalidError.at(pointer, f"{detail[:200].rstrip('.')}.") from None


def refuse_repeated_keys(body: bytes, distinct: int = 0) -> None:
    """For UTF-8 JSON that msgspec has decoded, keeping the last of two equal keys in silence.

    `distinct` is how many keys the caller found, over all objects. Too few only costs time.
    Each key has a colon, so a body with no colon to spare repeats none.
    """
    colons = body.count(b":")
    if colons == distinct:
        return
    if distinct and body.translate(None, b" \t\r\n").count(b'":') == distinct:
        return
    if b"\\" in body:
        colons += body.count(b"\\u003a") + body.count(b"\\u003A")
    with suppress(*_UNCLEAN):  # written out again, a body that repeated a key has lost a colon
        if msgspec.json.encode(msgspec.json.decode(body)).count(b":") == colons:
            return
    parse_loosely(body)


def parse_loosely(body: bytes) -> Any:
    """Any Unicode encoding, marked or not. NaN gets through, to be pointed at later."""
    objects = 0

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal objects
        objects += 1
        if objects > _MOST_OBJECTS:
            raise InvalidError.at("", f"The body has over {_MOST_OBJECTS:,} objects. Send fewer.")
        if len(result := dict(pairs)) < len(pairs):
            ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
            raise MalformedError(f"One object has the key {quote(name)} twice. Keep one of them.")
        return result

    try:
        text = body.decode(json.detect_encoding(body))
        if not text.strip():
            raise MalformedError("The body is empty. Send a JSON object.")
        return json.loads(text, object_pairs_hook=unique)
    except UnicodeError as error:
        raise MalformedError(
            f"The body is not UTF-8 or UTF-16 at byte {getattr(error, 'start', 0)}. "
            "Save it as UTF-8."
        ) from None
    except json.JSONDecodeError as error:
        raise MalformedError(
            f"The body is not JSON: {error.msg} (line {error.lineno}, column {error.colno})."
        ) from None
    except (RecursionError, ValueError):
        raise MalformedError("The body is nested too deeply, or has too long a number.") from None
