"""Text that users send: the rules for ids and names, and how messages quote it."""

import json
import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from clearslot.wire.fields import CURRENCY_PATTERN, ID_PATTERN

is_id = re.compile(ID_PATTERN).fullmatch
is_currency = re.compile(CURRENCY_PATTERN).fullmatch
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
has_control = CONTROL.search

ID_RULE = "An id is up to 128 letters, digits and ._:- and starts with a letter or digit."
CURRENCY_RULE = 'Expected a three-letter ISO 4217 code, such as "USD".'


SURROGATE = re.compile("[\ud800-\udfff]")

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # and their full-width forms


def quote(value: Any) -> str:
    """Format a user's value for a message: short, printable and in quotes if it is text."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False))
    return text if len(text) <= 60 else text[:59] + "…"


def child(pointer: str, key: str) -> str:
    """Extend a JSON Pointer (RFC 6901) by a user's key."""
    return f"{pointer}/" + SURROGATE.sub("\ufffd", key[:200]).replace("~", "~0").replace("/", "~1")


def suggest(unknown: str, known: Collection[str]) -> str:
    """Write a sentence that offers the closest known name, or lists them all."""
    nearest = get_close_matches(unknown[:40].lower(), known, n=1, cutoff=0.5)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Use {', '.join(known)}."


def is_formula(text: str) -> bool:
    """True if a spreadsheet would run this text as a formula."""
    return text.lstrip().startswith(_FORMULA_STARTS)


def without_secrets(text: str, *, whole: bool = False) -> str:
    """Hides the password of each URL in a text, and each parameter that may be a credential.

    If the `whole` text is one URL, its password may have spaces too.
    """
    anything = "." if whole else r"\S"
    text = re.sub(rf"(\w://?[^\s:/@]*):{anything}*@", r"\1:***@", text)
    return re.sub(
        r"(?i)([?&][\w-]*(?:secret|token|password|key|sig)[\w-]*)=[^&\s]*", r"\1=***", text
    )
