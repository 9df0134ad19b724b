"""Writes and parses the log's leaves, whose layouts never change. See docs/reference/formats.md.

A leaf is one line of text. A row's leaf starts with the row's key, so that an audit can name a row
that is gone, and ends with a hash of the row.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar
from urllib.parse import quote, unquote

import msgspec
from msgspec import Struct

T = TypeVar("T")

FinanceKind: TypeAlias = Literal["period", "statement", "credit"]

WINDOW_SUBJECT = "billing window"

canonical_json = msgspec.json.Encoder(order="sorted").encode


class Leaf(Struct, frozen=True, order=True, gc=False):
    """One line of the log, with its place and the time of its sealing."""

    index: int | None  # None while it waits to be sealed
    text: str
    sealed_at: int = 0
    inherited: bool = False  # whether its row is older than the log


# The keys of sealed rows. `str` gives the start of the row's leaf, which is its name in a finding.


class AuctionKey(Struct, frozen=True, gc=False):
    id: str

    def __str__(self) -> str:
        return f"auction {self.id}"


class LedgerKey(Struct, frozen=True, gc=False):
    auction_created_at: int
    auction_id: str
    slot: str
    type: str

    def __str__(self) -> str:
        slot = _percent_encoded(self.slot)
        return f"entry {self.auction_id} {self.auction_created_at} {slot} {self.type}"


class VersionKey(Struct, frozen=True, order=True, gc=False):
    kind: str
    id: str
    version: int

    def __str__(self) -> str:
        return f"{self.kind} {self.id} {self.version}"


class FinanceKey(Struct, frozen=True, gc=False):
    kind: FinanceKind
    id: str  # a statement's is its number

    def __str__(self) -> str:
        return f"{self.kind} {self.id}"


class DamagedKey(Struct, frozen=True, gc=False):
    """The start of a leaf that has none of the layouts."""

    text: str

    def __str__(self) -> str:
        return self.text


RowKey: TypeAlias = AuctionKey | LedgerKey | VersionKey | FinanceKey | DamagedKey


class PrunedAuction(NamedTuple):
    """An auction that a prune deleted, with the index of the auction's own leaf."""

    leaf_index: int
    id: str
    created_at: int


class Prune(Struct, frozen=True):
    """One batch of deleted auctions. It has no row: its leaf says all there is."""

    began_at: int  # the same for each batch of one `clearslot prune`
    auctions: tuple[PrunedAuction, ...]


class BillingWindow(Struct, frozen=True, order=True):
    """For how long after an auction its events are billed, from some time on. It has no row."""

    since: int
    length: int


RowlessLeaf: TypeAlias = Prune | BillingWindow


class _EntryFields(Protocol):
    """What a leaf spells out of `app.billing.tables.Entry`, which lies above this package."""

    @property
    def key(self) -> tuple[int, str, str, str]: ...

    occurred_at: int


def auction_leaf(auction_id: str, digest: str) -> str:
    return f"auction {auction_id} {digest}"


def entry_leaf(entry: _EntryFields) -> str:
    """The leaf of a ledger entry. Its hash leaves out NULLs, so a new column changes no leaf."""
    return _entry_leaf(entry.key, entry.occurred_at, entry)


def ledger_row_leaf(row: Mapping[str, Any]) -> str:
    """The same text as `entry_leaf`, from a ledger row's columns by name."""
    key = row["auction_created_at"], row["auction_id"], row["slot"], row["type"]
    fields = {str(name): value for name, value in row.items() if value is not None}
    return _entry_leaf(key, row["occurred_at"], fields)


def _entry_leaf(key: tuple[int, str, str, str], occurred_at: int, fields: object) -> str:
    created_at, auction_id, slot, event = key
    slot, digest = _percent_encoded(slot), sha256(canonical_json(fields)).hexdigest()
    return f"entry {auction_id} {created_at} {slot} {event} {occurred_at} {digest}"


def version_leaf(
    kind: str, id: str, version: int, created_at: int, key_id: str | None, content: bytes
) -> str:
    """The leaf of one version of a campaign, an ad or a placement."""
    head = f"{created_at}\n{key_id or ''}\n".encode()
    return f"{kind} {id} {version} {sha256(head + content).hexdigest()}"


def finance_leaf(key: FinanceKey, columns: Mapping[str, Any]) -> str:
    """The leaf of a period, a statement or a credit. A column of bytes holds JSON."""
    fields = {
        name: msgspec.Raw(value) if isinstance(value, bytes) else value
        for name, value in columns.items()
        if value is not None
    }
    return f"{key} {sha256(canonical_json(fields)).hexdigest()}"


def prune_leaf(began_at: int, auctions: Iterable[PrunedAuction]) -> str:
    """The leaf that records one batch of deleted auctions."""
    return " ".join(["prune", str(began_at), *(",".join(map(str, each)) for each in auctions)])


def window_leaf(window: BillingWindow) -> str:
    """The leaf that records a billing window."""
    return f"{WINDOW_SUBJECT} {window.since},{window.length}"


def parse_leaf(text: str) -> RowKey | RowlessLeaf:
    """The key of the row that a leaf seals, or the whole of a leaf that has no row."""
    with suppress(ValueError):
        match text.split(" "):
            case ["auction", *auction_id, _]:
                return AuctionKey(" ".join(auction_id))
            case ["entry", auction_id, created_at, slot, event, _, _]:
                return LedgerKey(int(created_at), auction_id, unquote(slot), event)
            case ["prune", began_at, *auctions]:
                fields = (auction.split(",") for auction in auctions)
                pruned = (PrunedAuction(int(index), id, int(at)) for index, id, at in fields)
                return Prune(int(began_at), tuple(pruned))
            case ["billing", "window", numbers]:
                since, length = map(int, numbers.split(","))
                return BillingWindow(since, length)
            case ["period" | "statement" | "credit" as finance_kind, id, _]:
                return FinanceKey(finance_kind, id)
            case [kind, id, version, _]:
                return VersionKey(kind, id, int(version))
    return DamagedKey(text.rsplit(" ", 2 if text.startswith("entry ") else 1)[0])


def prunes_among(leaves: Iterable[Leaf]) -> dict[Leaf, Prune]:
    return _parsed_among(leaves, "prune ", Prune)


def windows_among(leaves: Iterable[Leaf]) -> dict[Leaf, BillingWindow]:
    return _parsed_among(leaves, WINDOW_SUBJECT, BillingWindow)


def _parsed_among(leaves: Iterable[Leaf], start: str, kind: type[T]) -> dict[Leaf, T]:
    parsed = [(leaf, parse_leaf(leaf.text)) for leaf in leaves if leaf.text.startswith(start)]
    return {leaf: content for leaf, content in parsed if isinstance(content, kind)}


# Sealing calls the next two for every leaf, so they read only the words that they need.


def entry_times(leaves: Iterable[str]) -> list[int]:
    """The `occurred_at` of each ledger entry among some leaves."""
    words = (leaf.rsplit(" ", 2)[-2] for leaf in leaves if leaf.startswith("entry "))
    return [int(word) for word in words if word.isdecimal() and len(word) < 19]


def subjects_of(text: str) -> list[str]:
    """The keys under which `log_mentions` indexes a leaf.

    All that are about one auction start with its id, so that they lie together in that index.
    """
    kind, _, rest = text.partition(" ")
    if kind == "auction":
        return [rest.partition(" ")[0]]
    if kind == "entry":
        return [entries_subject(rest.partition(" ")[0])]
    if kind == "prune" and isinstance(prune := parse_leaf(text), Prune):
        return [prune_subject(auction.id) for auction in prune.auctions]
    return [text.rsplit(" ", 1)[0]]


def entries_subject(auction_id: str) -> str:
    """The subject of the leaves of an auction's ledger entries."""
    return auction_id + " $"


def prune_subject(auction_id: str) -> str:
    """The subject of the leaf of the prune that deleted an auction."""
    return auction_id + " -"


@lru_cache(maxsize=1024)
def _percent_encoded(slot: str) -> str:
    return quote(str(slot), safe="")
