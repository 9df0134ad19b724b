"""Checks that rows are the ones that were sealed, and that prunes waited long enough."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from app.audit.models import Finding, Rows, as_text
from app.core import clock
from app.sealed_log.leaves import (
    Leaf,
    auction_leaf,
    ledger_row_leaf,
    name_of,
    read_prune,
    version_leaf,
)

UNSEALED = "It is neither in the log nor waiting for it: the service did not write it."


class Taken(NamedTuple):
    """What a prune's leaf says of one auction."""

    id: str
    created_at: int
    pruned_at: int


def pruned_among(leaves: Iterable[Leaf], prunes: Iterable[Leaf]) -> dict[int | None, Taken]:
    """By their places, the leaves whose auctions a later leaf among `prunes` names."""
    named = {
        (gone.place, f"auction {gone.id}"): Taken(gone.id, gone.created_at, prune.began_at)
        for leaf in prunes
        if (prune := read_prune(leaf.text)) and leaf.place is not None
        for gone in prune.auctions
        if gone.place < leaf.place
    }
    if not named:
        return {}
    keys = ((leaf.place, name_of(leaf.text)) for leaf in leaves if leaf.place is not None)
    return {key[0]: named[key] for key in keys if key in named}


def leaves_of(rows: Rows) -> list[str]:
    """What the leaf of each row ought to be: auctions, then entries, then versions."""
    return [
        *(auction_leaf(record.id, record.digest) for record in rows.auctions),
        *map(ledger_row_leaf, rows.entries),
        *(version_leaf(*version) for version in rows.versions),
    ]


def match(
    leaves: Iterable[Leaf], due: Iterable[str], pruned: Mapping[int | None, Taken]
) -> Iterator[Finding]:
    """`due` is `leaves_of` the rows."""
    unmatched: dict[str, Leaf] = {}
    for leaf in leaves:
        if leaf.place in pruned or read_prune(leaf.text):
            continue
        if (first := unmatched.setdefault(leaf.text, leaf)) is not leaf:
            detail = f"The log has it as {_where(first)}, and again as {_where(leaf)}."
            yield Finding(name_of(leaf.text), "twice", detail)
    names: set[str] = set()
    strangers = []
    for text in due:
        if (name := name_of(text)) in names:
            yield Finding(name, "twice", "There are two rows with this key.")
        elif unmatched.pop(text, None) is None:
            strangers.append(name)
        names.add(name)
    changed = set(strangers)
    for leaf in unmatched.values():
        if (name := name_of(leaf.text)) in changed:
            yield Finding(name, "changed", f"The row is not the one that {_where(leaf)} fixed.")
        else:
            yield Finding(name, "missing", f"It is {_where(leaf)}, but its row is gone.")
    sealed = {name_of(text) for text in unmatched}
    yield from (Finding(name, "unsealed", UNSEALED) for name in strangers if name not in sealed)


def _where(leaf: Leaf) -> str:
    return "a waiting leaf" if leaf.place is None else f"leaf {leaf.place}"


CLOCK_SKEW = 5 * clock.MINUTE  # how far apart two replicas' clocks may be


def too_early(
    leaves: list[Leaf],
    pruned: Mapping[int | None, Taken],
    times: Mapping[str, int],
    window: int,
) -> Iterator[tuple[Taken, Finding]]:
    """`leaves` are in order, and `times` says by their text when intact rows were written.

    No hash covers the time of a sealing, so it could have been set back. But a leaf cannot have
    been sealed before the rows ahead of it were written, and their times are hashed.
    """
    newest = 0
    for leaf in leaves:
        newest = max(newest, times.get(leaf.text, 0))
        if (taken := pruned.get(leaf.place)) is None:
            continue
        sealed_at = max(leaf.sealed_at, taken.created_at - CLOCK_SKEW, newest - CLOCK_SKEW)
        if finding := judge(taken, None if leaf.inherited else sealed_at, window):
            yield taken, finding


def judge(taken: Taken, sealed_at: int | None, window: int) -> Finding | None:
    """`sealed_at` is None for an auction from before the log."""
    prune = f"The prune of {as_text(taken.pruned_at)}"
    if taken.pruned_at > clock.now() + CLOCK_SKEW:
        detail = f"{prune} took it, and that time is still to come."
    elif sealed_at is not None and taken.pruned_at < sealed_at + window:
        detail = (
            f"{prune} took it, though it was sealed at {as_text(sealed_at)} or later: less than "
            f"the billing window of {window / clock.DAY:g} days before."
        )
    else:
        return None
    return Finding(f"auction {taken.id}", "pruned_early", detail)
