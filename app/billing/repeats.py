"""Finds repeat clicks: those soon after, or soon before, a charge for the same user and product."""

from collections import defaultdict
from collections.abc import Collection

import msgspec
from sqlalchemy import Connection

from app.billing.tables import Entry, ledger
from app.storage import bulk
from app.storage.operations import lock_name

_USER_LOCKS = 32  # users share so many locks, since PostgreSQL has room for only a few thousand


def lock_users(connection: Connection, drafts: Collection[Entry]) -> None:
    """Makes other replicas wait with the same users' clicks, where no campaign's lock does that."""
    users = [entry.user_hash for entry in drafts if entry.user_hash and entry.repeat_window]
    if users:
        lock_name(connection, *{b"user%d" % (int(user, 16) % _USER_LOCKS) for user in users})


class ChargedClicks:
    """The charged clicks that some drafts might repeat. Lock their users or campaigns first."""

    def __init__(self, connection: Connection, drafts: Collection[Entry]) -> None:
        self._clicks: dict[tuple[str | None, ...], list[Entry]] = defaultdict(list)
        if not (clicks := [entry for entry in drafts if entry.repeat_window]):
            return
        window = max(click.repeat_window or 0 for click in clicks)
        times = [click.occurred_at for click in clicks]
        charged_nearby = (
            f"occurred_at BETWEEN {min(times) - window:d} AND {max(times) + window:d}"
            " AND pricing = 'cpc' AND repeat_of_auction IS NULL"
        )
        among: bulk.Among = {ledger.c.user_hash: {click.user_hash for click in clicks}}
        rows = bulk.select_json(connection, [*ledger.columns], among, charged_nearby)
        for click in (Entry(*row) for row in msgspec.json.decode(rows)):
            self._clicks[_subject(click)].append(click)

    def make_free_if_repeat(self, click: Entry) -> bool:
        """Turns a draft into a repeat if it is one. If not, it counts as charged from now on."""
        charged, window = self._clicks[_subject(click)], click.repeat_window or 0
        for first in charged:
            if abs(click.occurred_at - first.occurred_at) <= window:
                click.amount_nanos = 0
                click.repeat_of_created_at = first.auction_created_at
                click.repeat_of_auction, click.repeat_of_slot = first.auction_id, first.slot
                return True
        charged.append(click)
        return False


def _subject(click: Entry) -> tuple[str | None, ...]:
    """Who clicked on what. Two clicks can repeat each other only if this is the same."""
    shown = click.product, None if click.product else click.ad
    return click.user_hash, click.advertiser, click.campaign, *shown
