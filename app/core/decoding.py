"""Decodes a JSON body into a typed request.

A valid body is decoded and validated in one pass. Any other is parsed loosely and coerced to its
schema where it has only one meaning, such as "1.5" for 1.5. What remains is reported as faults.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from app.core.errors import InvalidError, MalformedError
from app.core.text import SURROGATE, child, quote, suggest
from clearslot.wire.problems import MOST_FAULTS, Fault

Body = TypeVar("Body")

_MAX_OBJECTS = 200_000  # far more than a valid body has; stops a flood of `{}` early
_DECODE_ERRORS = (msgspec.DecodeError, UnicodeError, RecursionError)

_decoder: Callable[[Any], "msgspec.json.Decoder[Any]"] = cache(msgspec.json.Decoder)
_type_info = cache(inspect.type_info)

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# For each schema type: the Python types that it accepts, closest first, and its name in messages.
_ACCEPTED: dict[type[inspect.Type], tuple[tuple[type, ...], str]] = {
    inspect.NoneType: ((type(None),), "null"),
    inspect.BoolType: ((bool, str), "true or false"),
    inspect.FloatType: ((float, int, str), "a number"),
    inspect.IntType: ((int, float, str), "a whole number"),
    inspect.StrType: ((str,), "text"),
    inspect.LiteralType: ((str, int), "text"),
    inspect.ListType: ((list,), "a list"),
    inspect.VarTupleType: ((list,), "a list"),
    inspect.TupleType: ((list,), "a [price, utility] pair"),
    inspect.DictType: ((dict,), "an object"),
    inspect.StructType: ((dict,), "an object"),
}
_OTHER = ((type(None), bool, int, float, str, list, dict), "a value")  # msgspec judges these


def read(body: bytes, schema: type[Body], *, check_keys: bool = True) -> tuple[Body, bytes]:
    """Decode a body. Also return it as valid UTF-8 JSON: `body` itself, unless it was coerced.

    Turn `check_keys` off for a stored body, or to call `refuse_repeated_keys` with a count.
    """
    key: type = schema
    decoder = _decoder(key)
    try:
        typed = decoder.decode(body)
    except _DECODE_ERRORS:
        pass
    else:
        if check_keys:
            refuse_repeated_keys(body)
        return typed, body
    faults: list[Fault] = []
    coerced = _coerce(parse_loosely(body), _type_info(key), "", faults)
    if faults:
        raise InvalidError.of(faults)
    clean = msgspec.json.encode(coerced)
    try:
        return decoder.decode(clean), clean
    except msgspec.DecodeError as error:  # a rule that `_coerce` does not check
        raise _in_msgspecs_words(error) from None


def read_strictly(body: bytes, schema: type[Body]) -> Body:
    """Decode a body with no coercion, so that a bad one from the public costs little to refuse."""
    key: type = schema
    try:
        typed: Body = _decoder(key).decode(body)
    except msgspec.ValidationError as error:
        raise _in_msgspecs_words(error) from None
    except _DECODE_ERRORS:
        raise MalformedError("The body is not JSON in UTF-8.") from None
    return typed


def _in_msgspecs_words(error: msgspec.DecodeError) -> InvalidError:
    detail, found, path = str(error).rpartition(" - at `$")
    detail, path = (detail, path) if found else (path, "")
    pointer = path.partition("[...]")[0].translate(str.maketrans(".[", "//", "]`"))
    return InvalidError.at(pointer[:200], f"{detail[:200].rstrip('.')}.")


def refuse_repeated_keys(body: bytes, distinct: int = 0) -> None:
    """Raise if an object in valid UTF-8 JSON has a key twice. msgspec would keep the last.

    `distinct` is a lower bound on the number of keys in all objects, and only saves time: each key
    has a colon, so a body with no more colons than that repeats none.
    """
    colons = body.count(b":")
    if colons == distinct:
        return
    if distinct and body.translate(None, b" \t\r\n").count(b'":') == distinct:
        return
    if b"\\" in body:
        colons += body.count(b"\\u003a") + body.count(b"\\u003A")
    # Written out again, a body that repeated a key has lost a colon.
    with suppress(*_DECODE_ERRORS):
        if msgspec.json.encode(msgspec.json.decode(body)).count(b":") == colons:
            return
    parse_loosely(body)


def parse_loosely(body: bytes) -> Any:
    """Parse JSON in any Unicode encoding. NaN is let through, for a fault to name its field."""
    objects = 0

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal objects
        objects += 1
        if objects > _MAX_OBJECTS:
            raise InvalidError.at("", f"The body has over {_MAX_OBJECTS:,} objects. Send fewer.")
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


# "too_large" is a hint for a number past its limit. "any_text" lets half a character through.
_Extras = dict[str, Any]


class _CoercionError(Exception):
    """A value cannot be coerced to its field's type. The message is for the user."""


def _coerce(value: Any, shape: inspect.Type, pointer: str, faults: list[Fault]) -> Any:
    """Convert a value to the type `shape`, or append to `faults` why it cannot be."""
    if len(faults) >= MOST_FAULTS:
        return None
    try:
        return _coerce_to(value, *_best_member(value, shape), pointer, faults)
    except _CoercionError as error:
        faults.append(Fault(pointer, str(error)))
        return None


def _best_member(value: Any, shape: inspect.Type) -> tuple[inspect.Type, _Extras]:
    """Choose the member of a union that is closest to the value, so that "1.50" stays text."""
    options = _union_members(shape)
    fitting = [option for option in options if type(value) in _accepted_types(option[0])]
    if not fitting:
        expected = " or ".join(dict.fromkeys(_describe(option) for option, _ in options))
        raise _CoercionError(f"Expected {expected}, but got {quote(value)}.")
    return min(fitting, key=lambda option: _accepted_types(option[0]).index(type(value)))


def _union_members(
    shape: inspect.Type, extras: _Extras | None = None
) -> list[tuple[inspect.Type, _Extras]]:
    """List the types that a field accepts, each with the `extra` of its `Meta`."""
    if isinstance(shape, inspect.Metadata):
        return _union_members(shape.type, shape.extra or extras)
    if isinstance(shape, inspect.UnionType):
        return [option for member in shape.types for option in _union_members(member, extras)]
    return [(shape, extras or {})]


def _accepted_types(shape: inspect.Type) -> tuple[type, ...]:
    return _ACCEPTED.get(type(shape), _OTHER)[0]


def _describe(shape: inspect.Type) -> str:
    if isinstance(shape, inspect.LiteralType):
        return " or ".join(map(quote, shape.values))
    return _ACCEPTED[type(shape)][1]


def _coerce_to(
    value: Any, shape: inspect.Type, extras: _Extras, pointer: str, faults: list[Fault]
) -> Any:
    match shape:
        case inspect.FloatType() | inspect.IntType():
            return _coerce_number(value, shape, extras.get("too_large", ""))
        case inspect.StrType():
            return (
                SURROGATE.sub("\ufffd", value)
                if "any_text" in extras
                else _check_text(value, shape)
            )
        case inspect.LiteralType():
            return _coerce_choice(value, shape.values)
        case inspect.BoolType():
            return _coerce_choice(value, (True, False))
        case inspect.ListType() | inspect.VarTupleType():
            _check_length(len(value), shape, "items")
            return [
                _coerce(item, shape.item_type, f"{pointer}/{index}", faults)
                for index, item in enumerate(value)
            ]
        case inspect.TupleType():
            if len(value) != len(shape.item_types):
                raise _CoercionError(
                    f"Expected {_describe(shape)}, but got a list of {len(value)}."
                )
            return [
                _coerce(item, shape.item_types[index], f"{pointer}/{index}", faults)
                for index, item in enumerate(value)
            ]
        case inspect.DictType():
            _check_length(len(value), shape, "keys")
            coerced = {}
            for key, item in value.items():
                place = child(pointer, key)
                _coerce(key, shape.key_type, place, faults)
                coerced[key] = _coerce(item, shape.value_type, place, faults)
            return coerced
        case inspect.StructType():
            return _coerce_object(value, shape, pointer, faults)
    return value if value is None else _as_raw_json(value)


def _as_raw_json(value: Any) -> msgspec.Raw:
    try:
        return msgspec.Raw(json.dumps(value, allow_nan=False, ensure_ascii=False).encode())
    except (ValueError, RecursionError):
        raise _CoercionError(
            "This holds NaN, an infinity, half a character or too much depth."
        ) from None


def _coerce_object(
    value: dict[str, Any], shape: inspect.StructType, pointer: str, faults: list[Fault]
) -> dict[str, Any]:
    try:  # most objects are valid even if the body is not, and decoding is far quicker than a walk
        _decoder(shape.cls).decode(json.dumps(value))
    except (ValueError, msgspec.DecodeError, RecursionError):
        pass
    else:
        return value
    fields = {field.encode_name: field for field in shape.fields}
    coerced = {}
    for key, item in value.items():
        if len(faults) >= MOST_FAULTS:
            break
        if key in fields:
            coerced[key] = _coerce(item, fields[key].type, f"{pointer}/{key}", faults)
            continue
        detail = f"Unknown field {quote(key)}. {suggest(key, fields)}"
        faults.append(Fault(child(pointer, key), detail))
    faults += [
        Fault(f"{pointer}/{name}", f'The field "{name}" is required.')
        for name, field in fields.items()
        if field.required and name not in value
    ]
    return coerced


def _coerce_number(value: Any, shape: inspect.FloatType | inspect.IntType, hint: str) -> Any:
    whole = isinstance(shape, inspect.IntType)
    number = value
    if isinstance(value, str):
        text = value.strip()
        if len(text) > 400 or not _NUMBER.fullmatch(text):
            raise _CoercionError(
                f"Expected a {'whole ' * whole}number, but got {quote(value)}. Write digits with a "
                "decimal point, and no unit or separator: 1234.5, or 0.05 for 5%."
            )
        number = int(text) if text.lstrip("+-").isdigit() else float(text)
    _check_range(number, shape, hint)
    if whole and (number != int(number) or (isinstance(number, float) and abs(number) >= 2**53)):
        raise _CoercionError(f"Expected a whole number in digits, but got {quote(value)}.")
    return int(number) if whole else number


def _check_range(number: float, shape: inspect.FloatType | inspect.IntType, hint: str) -> None:
    if isinstance(number, float) and not math.isfinite(number):
        raise _CoercionError(f"Expected a finite number, but got {quote(number)}.")
    if shape.ge is not None and number < shape.ge:
        rule = "cannot be negative" if shape.ge == 0 else f"must be at least {shape.ge:,}"
        raise _CoercionError(f"This {rule}, but is {quote(number)}.")
    if shape.gt is not None and number <= shape.gt:
        raise _CoercionError(f"This must be above {shape.gt:,}, but is {quote(number)}.")
    if shape.le is not None and number > shape.le:
        percent = number if number <= 100 else 5
        advice = hint.format(percent=percent, share=percent / 100)
        raise _CoercionError(f"This must be at most {shape.le:,}, but is {quote(number)}.{advice}")
    if shape.lt is not None and number >= shape.lt:
        raise _CoercionError(f"This must be below {shape.lt:,}, but is {quote(number)}.")


def _coerce_choice(value: Any, choices: tuple[Any, ...]) -> Any:
    """Match a value to one of `choices`, ignoring case and whether it was sent as text."""
    if not isinstance(value, list | dict):
        for choice in choices:
            if str(choice).lower() == str(value).strip().lower():
                return choice
    raise _CoercionError(f"Expected {' or '.join(map(quote, choices))}, but got {quote(value)}.")


def _check_text(value: str, shape: inspect.StrType) -> str:
    _check_length(len(value), shape, "characters")
    if SURROGATE.search(value):
        raise _CoercionError("This has half of a UTF-16 surrogate pair. Send whole characters.")
    if shape.pattern is not None and not re.search(shape.pattern, value):
        raise _CoercionError(f"Expected text that matches {shape.pattern}, but got {quote(value)}.")
    return value


def _check_length(
    length: int, shape: inspect.StrType | inspect.CollectionType | inspect.DictType, unit: str
) -> None:
    if shape.min_length and not length:
        raise _CoercionError("This cannot be empty.")
    if shape.min_length and length < shape.min_length:
        raise _CoercionError(
            f"This needs at least {shape.min_length:,} {unit}, but has {length:,}."
        )
    if shape.max_length is not None and length > shape.max_length:
        raise _CoercionError(f"This has {length:,} {unit}. The limit is {shape.max_length:,}.")
