"""Which leaves an audit of a period has to cover."""

from collections.abc import Iterator

from sqlalchemy import ColumnElement, Connection, Text, cast, func, select

from app.auctions.tables import auctions
from app.audit.rows import within
from app.campaigns.tables import versions
from app.core.clock import Period
from app.log.leaves import occurrences
from app.log.tables import blocks, mentions


def span_of(connection: Connection, period: Period, size: int) -> range:
    """The shortest run of whole blocks with all that was sealed in the period, so that periods
    which meet leave no leaf out, and with every row whose own time is in the period.
    """
    if period == Period():
        return range(size)
    starts = [start for start in _outermost_blocks(connection, period) if start is not None]
    if not starts or period.is_empty:
        earlier = select(func.max(blocks.c.start)).where(blocks.c.sealed_at < period.start)
        last = connection.scalar(earlier)
        start = end = 0 if last is None else _end_of(connection, last, size)
    else:
        start, end = min(starts), _end_of(connection, max(starts), size)
    return range(
        0 if period.start == Period().start else start, size if period.end == Period().end else end
    )


def _outermost_blocks(connection: Connection, period: Period) -> Iterator[int | None]:
    def newest_about(subject: ColumnElement[str]) -> ColumnElement[int]:
        block = select(func.max(mentions.c.block)).where(mentions.c.subject == subject)
        return block.scalar_subquery().label("block")  # an older one's auction was pruned

    name = versions.c.kind + " " + versions.c.id + " " + cast(versions.c.version, Text)
    for found, time in (
        (blocks.c.start.label("block"), blocks.c.sealed_at),
        (newest_about(auctions.c.id), auctions.c.created_at),
        (newest_about(name), versions.c.created_at),
    ):
        block = (
            select(found).select_from(time.table).where(*within(time, period)).subquery().c.block
        )
        yield from connection.execute(select(func.min(block), func.max(block))).one()
    for direction in (blocks.c.start.asc(), blocks.c.start.desc()):
        overlapping = select(blocks.c.start, blocks.c.leaves).order_by(direction)
        overlapping = overlapping.where(
            blocks.c.latest >= period.start, blocks.c.earliest < period.end
        )
        with connection.execute(overlapping, execution_options={"yield_per": 20}) as rows:
            yield next((start for start, text in rows if _has_entry_in(text, period)), None)


def _has_entry_in(block: str, period: Period) -> bool:
    return any(period.start <= moment < period.end for moment in occurrences(block.split("\n")))


def _end_of(connection: Connection, block: int, size: int) -> int:
    following = select(func.min(blocks.c.start)).where(blocks.c.start > block)
    return min(connection.scalar(following) or size, size)
