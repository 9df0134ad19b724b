"""Putting what a user sent into an error's message or pointer."""

import json
import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

SURROGATE = re.compile("[\ud800-\udfff]")


def quote(value: Any) -> str:
    """A short, printable form of a user's value, for a message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False))
    return text if len(text) <= 60 else text[:59] + "…"


def child(pointer: str, key: str) -> str:
    """Extend a JSON Pointer (RFC 6901) by a user's key."""
    return f"{pointer}/" + SURROGATE.sub("\ufffd", key[:200]).replace("~", "~0").replace("/", "~1")


def suggest(unknown: str, known: Collection[str]) -> str:
    nearest = get_close_matches(unknown[:40].lower(), known, n=1, cutoff=0.5)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Use {', '.join(known)}."
