"""Drawing auctions of one currency from all over a period, without reading all of it."""

from collections import Counter
from itertools import pairwise
from random import Random
from typing import NamedTuple

from sqlalchemy import Connection, select

from app.auctions.queries import searched
from app.auctions.tables import auctions
from app.core.clock import Period
from app.forecasts.reading import Label, latest

MOST_SAMPLED = 1000

_STRETCHES = 40
_FROM_EACH = MOST_SAMPLED  # so that a period's only burst can fill the sample


class Draw(NamedTuple):
    currency: str | None
    ids: list[str]  # shuffled, so that any first part of them is a sample too
    other_currencies: list[str]


def draw(connection: Connection, period: Period, label: Label | None, currency: str | None) -> Draw:
    """The same auctions give the same draw. `currency` defaults to the commonest."""
    pool = [
        (name, its_currency)
        for stretch in _stretches(connection, period, label)
        for name, its_currency in latest(connection, stretch, _FROM_EACH, label)
    ]
    seen = Counter(its_currency for _, its_currency in pool)
    currency = currency or max(sorted(seen), key=seen.__getitem__, default=None)
    ids = [name for name, its_currency in pool if its_currency == currency]
    chosen = Random(0).sample(ids, min(len(ids), MOST_SAMPLED))
    return Draw(currency, chosen, sorted(seen.keys() - {currency}))


def _stretches(connection: Connection, period: Period, label: Label | None) -> list[Period]:
    """Equal parts of the time from the first auction to the last."""
    query, time, _ = searched(select(auctions.c.created_at), label=label)
    query = query.where(time >= period.start, time < period.end).limit(1)
    first, last = (connection.scalar(query.order_by(order)) for order in (time, time.desc()))
    if first is None or last is None:
        return []
    edges = {first + (last + 1 - first) * part // _STRETCHES for part in range(_STRETCHES + 1)}
    return [Period(*ends) for ends in pairwise(sorted(edges))]
