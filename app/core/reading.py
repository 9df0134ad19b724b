"""JSON as people send it: the one place where bytes become a typed request.

A clean body is decoded and validated in one pass. Any other is parsed loosely and walked beside its
schema, which mends what has one meaning (encoding, quoted numbers, case) and names what has none.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Collection
from difflib import get_close_matches
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from app.core.errors import InvalidError, MalformedError
from clearslot.wire.problems import MOST_FAULTS, Fault

Body = TypeVar("Body")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SURROGATE = re.compile("[\ud800-\udfff]")
_MOST_OBJECTS = 200_000  # far more than a valid body has; stops a flood of `{}` early


def read(body: bytes, schema: type[Body]) -> tuple[Body, bytes]:
    """The typed body, and the same as clean UTF-8 JSON: `body` itself unless it needed mending."""
    key: type = schema
    decoder = _decoder(key)
    try:
        return decoder.decode(body), body
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        faults: list[Fault] = []
        mended = _mend(parse_loosely(body), _shape(key), "", faults)
    if faults:
        raise InvalidError.of(faults)
    clean = msgspec.json.encode(mended)
    return decoder.decode(clean), clean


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


def quote(value: Any) -> str:
    """A short, printable form of a user's value, for a message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = _SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False))
    return text if len(text) <= 60 else text[:59] + "…"


def child(pointer: str, key: str) -> str:
    """Extend a JSON Pointer (RFC 6901) by a user's key."""
    return f"{pointer}/" + _SURROGATE.sub("\ufffd", key[:200]).replace("~", "~0").replace("/", "~1")


def suggest(unknown: str, known: Collection[str]) -> str:
    nearest = get_close_matches(unknown[:40].lower(), known, n=1, cutoff=0.5)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Use {', '.join(known)}."


@cache
def _decoder(schema: Any) -> "msgspec.json.Decoder[Any]":
    return msgspec.json.Decoder(schema)


@cache
def _shape(schema: Any) -> inspect.Type:
    return inspect.type_info(schema)


class _MisfitError(Exception):
    """A value does not fit its place. The message says why."""


def _mend(value: Any, shape: inspect.Type, pointer: str, faults: list[Fault]) -> Any:
    if len(faults) >= MOST_FAULTS:
        return None
    options = _options(shape)
    try:
        for option, hint in options:
            if _is_kind(value, option):
                return _mend_as(value, option, hint, pointer, faults)
        expected = " or ".join(dict.fromkeys(_describe(option) for option, _ in options))
        raise _MisfitError(f"Expected {expected}, but got {quote(value)}.")
    except _MisfitError as misfit:
        faults.append(Fault(pointer, str(misfit)))
        return None


def _options(shape: inspect.Type, hint: str = "") -> list[tuple[inspect.Type, str]]:
    """The types that a place takes, each with its advice for a number that is too large."""
    if isinstance(shape, inspect.Metadata):
        return _options(shape.type, (shape.extra or {}).get("too_large", hint))
    if isinstance(shape, inspect.UnionType):
        return [option for member in shape.types for option in _options(member, hint)]
    return [(shape, hint)]


_KINDS: dict[type[inspect.Type], tuple[tuple[type, ...], str]] = {
    inspect.NoneType: ((type(None),), "null"),
    inspect.FloatType: ((int, float, str), "a number"),
    inspect.IntType: ((int, float, str), "a whole number"),
    inspect.StrType: ((str,), "text"),
    inspect.LiteralType: ((str,), "text"),
    inspect.ListType: ((list,), "a list"),
    inspect.TupleType: ((list,), "a [price, utility] pair"),
    inspect.DictType: ((dict,), "an object"),
    inspect.StructType: ((dict,), "an object"),
}


def _is_kind(value: Any, shape: inspect.Type) -> bool:
    return type(value) in _KINDS[type(shape)][0]


def _describe(shape: inspect.Type) -> str:
    if isinstance(shape, inspect.LiteralType):
        return " or ".join(map(quote, shape.values))
    return _KINDS[type(shape)][1]


def _mend_as(value: Any, shape: inspect.Type, hint: str, pointer: str, faults: list[Fault]) -> Any:
    match shape:
        case inspect.FloatType() | inspect.IntType():
            return _number(value, shape, hint)
        case inspect.StrType():
            return _text(value, shape)
        case inspect.LiteralType():
            if value.strip().lower() not in shape.values:
                raise _MisfitError(f"Expected {_describe(shape)}, but got {quote(value)}.")
            return value.strip().lower()
        case inspect.ListType():
            return [
                _mend(item, shape.item_type, f"{pointer}/{index}", faults)
                for index, item in enumerate(value)
            ]
        case inspect.TupleType():
            if len(value) != len(shape.item_types):
                raise _MisfitError(f"Expected {_describe(shape)}, but got a list of {len(value)}.")
            return [
                _mend(item, shape.item_types[index], f"{pointer}/{index}", faults)
                for index, item in enumerate(value)
            ]
        case inspect.DictType():
            mended = {}
            for key, item in value.items():
                place = child(pointer, key)
                _mend(key, shape.key_type, place, faults)
                mended[key] = _mend(item, shape.value_type, place, faults)
            return mended
        case inspect.StructType():
            return _object(value, shape, pointer, faults)
    return value


def _object(
    value: dict[str, Any], shape: inspect.StructType, pointer: str, faults: list[Fault]
) -> dict[str, Any]:
    try:  # most objects in a body that needs mending are clean, and this is far quicker than a walk
        _decoder(shape.cls).decode(json.dumps(value))
    except (ValueError, msgspec.DecodeError, RecursionError):
        pass
    else:
        return value
    fields = {field.encode_name: field for field in shape.fields}
    mended = {}
    for key, item in value.items():
        if len(faults) >= MOST_FAULTS:
            break
        if key in fields:
            mended[key] = _mend(item, fields[key].type, f"{pointer}/{key}", faults)
            continue
        detail = f"Unknown field {quote(key)}. {suggest(key, fields)}"
        faults.append(Fault(child(pointer, key), detail))
    faults += [
        Fault(f"{pointer}/{name}", f'The field "{name}" is required.')
        for name, field in fields.items()
        if field.required and name not in value
    ]
    return mended


def _number(value: Any, shape: inspect.FloatType | inspect.IntType, hint: str) -> Any:
    number = value
    if isinstance(value, str):
        text = value.strip()
        if len(text) > 400 or not _NUMBER.fullmatch(text):
            raise _MisfitError(
                f"Expected {_describe(shape)}, but got {quote(value)}. Write digits with a decimal "
                "point, and no unit or separator: 1234.5, or 0.05 for 5%."
            )
        number = int(text) if text.lstrip("+-").isdigit() else float(text)
    if isinstance(number, float) and not math.isfinite(number):
        raise _MisfitError(f"Expected a finite number, but got {quote(number)}.")
    if shape.ge is not None and number < shape.ge:
        rule = "cannot be negative" if shape.ge == 0 else f"must be at least {shape.ge:,}"
        raise _MisfitError(f"This {rule}, but is {quote(number)}.")
    if shape.le is not None and number > shape.le:
        percent = number if number <= 100 else 5
        advice = hint.format(percent=percent, share=percent / 100)
        raise _MisfitError(f"This must be at most {shape.le:,}, but is {quote(number)}.{advice}")
    if isinstance(shape, inspect.IntType):
        if number != int(number) or (isinstance(number, float) and abs(number) >= 2**53):
            raise _MisfitError(f"Expected a whole number in digits, but got {quote(value)}.")
        return int(number)
    return number


def _text(value: str, shape: inspect.StrType) -> str:
    if shape.min_length and not value:
        raise _MisfitError("This cannot be empty.")
    if shape.max_length is not None and len(value) > shape.max_length:
        raise _MisfitError(
            f"This has {len(value):,} characters. The limit is {shape.max_length:,}."
        )
    if _SURROGATE.search(value):
        raise _MisfitError("This has half of a UTF-16 surrogate pair. Send whole characters.")
    return value
