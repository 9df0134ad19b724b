"""The text of each kind of leaf. docs/sealed-log.md has the layouts, which can never change.

A leaf starts with its row's key, so that an audit can name a row that is gone.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple, Protocol
from urllib.parse import quote, unquote

import msgspec

_canonical = msgspec.json.Encoder(order="sorted").encode


class Leaf(NamedTuple):
    place: int | None  # its index in the log, or None while it waits to be sealed
    text: str
    sealed_at: int = 0
    inherited: bool = False  # whether its row was there before the log was


class Pruned(NamedTuple):
    """An auction that a prune deleted."""

    place: int
    id: str
    created_at: int


class Prune(NamedTuple):
    began_at: int  # the same for each batch of one `clearslot prune`
    auctions: list[Pruned]


def auction_leaf(auction_id: str, digest: str) -> str:
    return f"auction {auction_id} {digest}"


class _EntryFields(Protocol):
    """What a leaf spells out of `app.billing.tables.Entry`, which lies above this package."""

    @property
    def key(self) -> tuple[int, str, str, str]: ...

    occurred_at: int


def entry_leaf(entry: _EntryFields) -> str:
    """The leaf of a ledger entry. Its hash leaves out NULLs, so a new column changes no leaf."""
    created_at, auction_id, slot, event = entry.key
    digest = sha256(_canonical(entry)).hexdigest()
    return f"entry {auction_id} {created_at} {_as_word(slot)} {event} {entry.occurred_at} {digest}"


def ledger_row_leaf(row: Mapping[str, Any]) -> str:
    """The same text as `entry_leaf`, from a ledger row's columns by name."""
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


def prune_leaf(began_at: int, auctions: Iterable[Pruned]) -> str:
    return " ".join(["prune", str(began_at), *(",".join(map(str, gone)) for gone in auctions)])


def read_prune(text: str) -> Prune | None:
    """None for any other leaf."""
    if not text.startswith("prune "):
        return None
    try:
        _, began_at, *named = text.split(" ")
        triples = (each.split(",") for each in named)
        return Prune(int(began_at), [Pruned(int(n), name, int(at)) for n, name, at in triples])
    except ValueError:
        return None


def entry_key(name: str) -> tuple[int, str, str, str] | None:
    """The ledger's primary key, from the name of an entry. None for any other name."""
    try:
        kind, auction_id, created_at, slot, event = name.split(" ")
        return (int(created_at), auction_id, unquote(slot), event) if kind == "entry" else None
    except ValueError:
        return None


def name_of(text: str) -> str:
    """The start of a leaf, which says whose row it is."""
    return text.rsplit(" ", 2 if text.startswith("entry ") else 1)[0]


def occurrences(leaves: Iterable[str]) -> list[int]:
    """The `occurred_at` of each entry among some leaves."""
    words = (leaf.rsplit(" ", 2)[-2] for leaf in leaves if leaf.startswith("entry "))
    return [int(word) for word in words if word.isdecimal() and len(word) < 19]


def auction_of(text: str) -> str | None:
    """The id in the leaf of an auction or of an entry."""
    if text.startswith("auction "):
        return name_of(text).removeprefix("auction ")
    return text.split(" ", 2)[1] if text.startswith("entry ") else None


def subjects_of(text: str) -> list[str]:
    """What to index a leaf under. Those about one auction sort together, which is quickest."""
    kind, _, rest = text.partition(" ")
    if kind == "auction":
        return [rest.partition(" ")[0]]
    if kind == "entry":
        return [billing_of(rest.partition(" ")[0])]
    if prune := read_prune(text):
        return [pruning_of(gone.id) for gone in prune.auctions]
    return [name_of(text)]


def billing_of(auction_id: str) -> str:
    return auction_id + " $"


def pruning_of(auction_id: str) -> str:
    return auction_id + " -"


@lru_cache(maxsize=1024)
def _as_word(text: str) -> str:
    return quote(str(text), safe="")
