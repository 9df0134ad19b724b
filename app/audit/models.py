"""What an audit works on. A database and an archive both come as parts, and each part has all
that is needed to check it, so that any process on any machine can do so.
"""

from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple, TypeAlias

from msgspec import Struct

from app.auctions.record import Record
from app.campaigns.models import Version
from app.core import clock
from app.core.clock import Period
from app.sealed_log.leaves import Leaf
from clearslot.proofs import Checkpoint

TOTAL = "total"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

EntryRow: TypeAlias = dict[str, Any]  # a ledger row by column name, as its leaf hashes it
Check: TypeAlias = Literal[
    "missing",
    "changed",
    "unsealed",
    "twice",
    "pruned_early",
    "entry",
    "void",
    "budget",
    "balance",
    "current",
    "log",
    "checkpoint",
    "archive",
]


class Finding(Struct, frozen=True):
    """Something wrong, beyond a replay's mismatch. docs/auditing.md lists the checks."""

    row: str  # as its leaf starts, if it has one
    check: Check
    detail: str


class Balance(NamedTuple):
    sequence: int = 0  # that of the campaign's last entry. It stays 0 for a single day.
    spent: int = 0


Balances: TypeAlias = dict[tuple[str, str], Balance]  # by campaign, and budget day or TOTAL


class Rows(Struct):
    """Some leaves, and the rows that ought to match them."""

    leaves: list[Leaf] = []
    auctions: list[Record] = []
    entries: list[EntryRow] = []
    versions: list[Version] = []


class Part(Struct):
    own: Rows  # a run of the log, or else rows that are not in it
    cited: Rows  # what those refer to: auctions, charges, versions and prunes from elsewhere
    hashes: list[bytes] = []  # of the rest of the tree, which tie both to the checkpoint
    openings: Balances | None = None  # None if its entries are not in their campaigns' order
    findings: list[Finding] = []  # about what could not even be read


class Scope(NamedTuple):
    """What all parts of one audit share."""

    checkpoint: Checkpoint
    span: range | None  # the leaves that the parts must make up, unless only ids were asked for
    period: Period  # of the auctions to replay, and of the entries to total
    ids: frozenset[str] = frozenset()
    exact: bool = False
    window: int = 0  # how long an auction must have been sealed before a prune may take it
    kept_size: int = 0  # that of the auditor's checkpoint


def as_text(moment: Any) -> str:
    """A stored time as a record spells it. An edit may have left anything in its column."""
    try:
        return clock.to_text(moment)
    except (TypeError, OverflowError):
        return f"not a time: {moment}"


def as_moment(text: str) -> int | None:
    try:
        return (datetime.fromisoformat(text) - _EPOCH) // timedelta(microseconds=1)
    except (TypeError, ValueError):
        return None


def version_name(version: Version) -> str:
    return f"{version.kind} {version.id} {version.version}"
