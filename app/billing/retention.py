"""Deleting old auctions, without touching the ledger or anything that can still be billed."""

import time
from collections.abc import Iterator
from contextlib import suppress

from sqlalchemy import Connection, bindparam, delete, select

from app.auctions.record import read_outcome
from app.auctions.tables import auctions, wins
from app.core import clock
from app.core.errors import DamagedRecordError
from app.storage.database import LONG_SECONDS, Database

_BATCH = 200  # small, so that auctions being served wait little for the database


def latest_prunable(before: int, event_window: int) -> int:
    return min(before, clock.now() - event_window)


def prune(database: Database, before: int) -> Iterator[int]:
    """Delete the auctions created before a moment, yielding how many each batch took."""

    def batch(connection: Connection) -> int:
        query = select(auctions.c.id, auctions.c.created_at, auctions.c.outcome)
        query = query.where(auctions.c.created_at < before).order_by(auctions.c.created_at)
        rows = connection.execute(query.limit(_BATCH)).all()
        won = []
        for auction_id, created_at, outcome in rows:
            with suppress(DamagedRecordError):  # a stray index row matches no auction
                won += [
                    {
                        "advertiser": slot.winner.advertiser,
                        "created_at": created_at,
                        "auction_id": auction_id,
                    }
                    for slot in read_outcome(auction_id, outcome)
                    if slot.winner
                ]
        if won:
            keys = (column == bindparam(column.name) for column in wins.columns)
            connection.execute(delete(wins).where(*keys), won)
        connection.execute(delete(auctions).where(auctions.c.id.in_([row.id for row in rows])))
        return len(rows)

    while deleted := database.write(batch, LONG_SECONDS):
        yield deleted
        if database.file:  # SQLite's waiting writers poll, and would never find the lock free
            time.sleep(0.1)
