"""The text of each kind of leaf. docs/sealed-log.md has the layouts, which can never change.

A leaf starts with its row's key, so that an audit can name a row that is gone.
"""

from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from typing import Any
from urllib.parse import quote

import msgspec

_canonical = msgspec.json.Encoder(order="sorted").encode


def auction_leaf(auction_id: str, digest: str) -> str:
    return f"auction {auction_id} {digest}"


def entry_leaf(row: Mapping[str, Any]) -> str:
    """NULL columns are left out of the hash, so that a new column changes no old leaf."""
    content = _canonical({str(name): value for name, value in row.items() if value is not None})
    return f"{entry_name(row)} {row['occurred_at']} {sha256(content).hexdigest()}"


def entry_name(row: Mapping[str, Any]) -> str:
    slot = _as_word(row["slot"])
    return f"entry {row['auction_id']} {row['auction_created_at']} {slot} {row['type']}"


def version_leaf(
    kind: str, id: str, version: int, created_at: int, key_id: str | None, content: bytes
) -> str:
    head = f"{created_at}\n{key_id or ''}\n".encode()
    return f"{kind} {id} {version} {sha256(head + content).hexdigest()}"


@lru_cache(maxsize=1024)
def _as_word(text: str) -> str:
    return quote(str(text), safe="")
