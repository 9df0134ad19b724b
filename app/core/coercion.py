"""Coerces loose JSON to its schema where it has one meaning, and reports the faults otherwise."""

import json
import math
import re
from functools import cache
from typing import Any

import msgspec
from msgspec import inspect

from app.core.errors import InvalidError
from app.core.text import SURROGATE, child, quote, suggest
from clearslot.wire.problems import MOST_FAULTS, Fault

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class MisfitError(Exception):
    """A value does not fit its place. The message says why."""


def mend_number(value: Any, shape: inspect.FloatType | inspect.IntType, hint: str) -> Any:
    whole = isinstance(shape, inspect.IntType)
    number = value
    if isinstance(value, str):
        text = value.strip()
        if len(text) > 400 or not _NUMBER.fullmatch(text):
            raise MisfitError(
                f"Expected a {'whole ' * whole}number, but got {quote(value)}. Write digits with a "
                "decimal point, and no unit or separator: 1234.5, or 0.05 for 5%."
            )
        number = int(text) if text.lstrip("+-").isdigit() else float(text)
    _check_range(number, shape, hint)
    if whole and (number != int(number) or (isinstance(number, float) and abs(number) >= 2**53)):
        raise MisfitError(f"Expected a whole number in digits, but got {quote(value)}.")
    return int(number) if whole else number


def _check_range(number: float, shape: inspect.FloatType | inspect.IntType, hint: str) -> None:
    if isinstance(number, float) and not math.isfinite(number):
        raise MisfitError(f"Expected a finite number, but got {quote(number)}.")
    if shape.ge is not None and number < shape.ge:
        rule = "cannot be negative" if shape.ge == 0 else f"must be at least {shape.ge:,}"
        raise MisfitError(f"This {rule}, but is {quote(number)}.")
    if shape.gt is not None and number <= shape.gt:
        raise MisfitError(f"This must be above {shape.gt:,}, but is {quote(number)}.")
    if shape.le is not None and number > shape.le:
        percent = number if number <= 100 else 5
        advice = hint.format(percent=percent, share=percent / 100)
        raise MisfitError(f"This must be at most {shape.le:,}, but is {quote(number)}.{advice}")
    if shape.lt is not None and number >= shape.lt:
        raise MisfitError(f"This must be below {shape.lt:,}, but is {quote(number)}.")


def mend_choice(value: Any, choices: tuple[Any, ...]) -> Any:
    """One of `choices`, in any case and quoted or not."""
    if not isinstance(value, list | dict):
        for choice in choices:
            if str(choice).lower() == str(value).strip().lower():
                return choice
    raise MisfitError(f"Expected {' or '.join(map(quote, choices))}, but got {quote(value)}.")


def check_text(value: str, shape: inspect.StrType) -> str:
    check_length(len(value), shape, "characters")
    if SURROGATE.search(value):
        raise MisfitError("This has half of a UTF-16 surrogate pair. Send whole characters.")
    if shape.pattern is not None and not re.search(shape.pattern, value):
        raise MisfitError(f"Expected text that matches {shape.pattern}, but got {quote(value)}.")
    return value


def check_length(
    length: int, shape: inspect.StrType | inspect.CollectionType | inspect.DictType, unit: str
) -> None:
    if shape.min_length and not length:
        raise MisfitError("This cannot be empty.")
    if shape.min_length and length < shape.min_length:
        raise MisfitError(f"This needs at least {shape.min_length:,} {unit}, but has {length:,}.")
    if shape.max_length is not None and length > shape.max_length:
        raise MisfitError(f"This has {length:,} {unit}. The limit is {shape.max_length:,}.")


# What each type takes, with what needs least mending first, and its name in a message.
_KINDS: dict[type[inspect.Type], tuple[tuple[type, ...], str]] = {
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


def mend(document: Any, schema: type) -> Any:
    faults: list[Fault] = []
    mended = _mend(document, _shape(schema), "", faults)
    if faults:
        raise InvalidError.of(faults)
    return mended


@cache
def decoder_for(schema: Any) -> "msgspec.json.Decoder[Any]":
    return msgspec.json.Decoder(schema)


@cache
def _shape(schema: Any) -> inspect.Type:
    return inspect.type_info(schema)


def _mend(value: Any, shape: inspect.Type, pointer: str, faults: list[Fault]) -> Any:
    if len(faults) >= MOST_FAULTS:
        return None
    try:
        return _mend_as(value, *_best_option(value, shape), pointer, faults)
    except MisfitError as misfit:
        faults.append(Fault(pointer, str(misfit)))
        return None


def _best_option(value: Any, shape: inspect.Type) -> tuple[inspect.Type, str]:
    """Where both text and numbers are taken, "1.50" stays text and 1.5 a number."""
    options = _options(shape)
    fitting = [option for option in options if type(value) in _takes(option[0])]
    if not fitting:
        expected = " or ".join(dict.fromkeys(_describe(option) for option, _ in options))
        raise MisfitError(f"Expected {expected}, but got {quote(value)}.")
    return min(fitting, key=lambda option: _takes(option[0]).index(type(value)))


def _options(shape: inspect.Type, hint: str = "") -> list[tuple[inspect.Type, str]]:
    """The types that a place takes, each with its advice for a number that is too large."""
    if isinstance(shape, inspect.Metadata):
        return _options(shape.type, (shape.extra or {}).get("too_large", hint))
    if isinstance(shape, inspect.UnionType):
        return [option for member in shape.types for option in _options(member, hint)]
    return [(shape, hint)]


def _takes(shape: inspect.Type) -> tuple[type, ...]:
    return _KINDS.get(type(shape), _OTHER)[0]


def _describe(shape: inspect.Type) -> str:
    if isinstance(shape, inspect.LiteralType):
        return " or ".join(map(quote, shape.values))
    return _KINDS[type(shape)][1]


def _mend_as(value: Any, shape: inspect.Type, hint: str, pointer: str, faults: list[Fault]) -> Any:
    match shape:
        case inspect.FloatType() | inspect.IntType():
            return mend_number(value, shape, hint)
        case inspect.StrType():
            return check_text(value, shape)
        case inspect.LiteralType():
            return mend_choice(value, shape.values)
        case inspect.BoolType():
            return mend_choice(value, (True, False))
        case inspect.ListType() | inspect.VarTupleType():
            check_length(len(value), shape, "items")
            return [
                _mend(item, shape.item_type, f"{pointer}/{index}", faults)
                for index, item in enumerate(value)
            ]
        case inspect.TupleType():
            if len(value) != len(shape.item_types):
                raise MisfitError(f"Expected {_describe(shape)}, but got a list of {len(value)}.")
            return [
                _mend(item, shape.item_types[index], f"{pointer}/{index}", faults)
                for index, item in enumerate(value)
            ]
        case inspect.DictType():
            check_length(len(value), shape, "keys")
            mended = {}
            for key, item in value.items():
                place = child(pointer, key)
                _mend(key, shape.key_type, place, faults)
                mended[key] = _mend(item, shape.value_type, place, faults)
            return mended
        case inspect.StructType():
            return _object(value, shape, pointer, faults)
    return value if value is None else _untouched(value)


def _untouched(value: Any) -> msgspec.Raw:
    try:
        return msgspec.Raw(json.dumps(value, allow_nan=False, ensure_ascii=False).encode())
    except (ValueError, RecursionError):
        raise MisfitError(
            "This holds NaN, an infinity, half a character or too much depth."
        ) from None


def _object(
    value: dict[str, Any], shape: inspect.StructType, pointer: str, faults: list[Fault]
) -> dict[str, Any]:
    try:  # most objects in a body that needs mending are clean, and this is far quicker than a walk
        decoder_for(shape.cls).decode(json.dumps(value))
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
