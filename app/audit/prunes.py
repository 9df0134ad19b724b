"""Whether a prune took only auctions that had been sealed for a billing window."""

from collections.abc import Iterator, Mapping

from app.audit.matching import Taken
from app.audit.parts import Finding, as_text
from app.core import clock
from app.log.leaves import Leaf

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
