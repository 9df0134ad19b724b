"""Finds the stored id or advertiser that a new one nearly repeats, such as `acme` for `Acme`."""

import re
import unicodedata
from collections.abc import Collection
from typing import Literal, TypeAlias

from sqlalchemy import Connection, func, select

from app.campaigns.tables import latest
from app.core.text import is_id
from app.storage import bulk

NameKind: TypeAlias = Literal["ad", "campaign", "advertiser"]

_END_MARKS = "._:-"
_MOST_FILTERED = 2000  # names, above which it is quicker to fetch all ids
_is_decimal = re.compile(r"\d+\.\d+").fullmatch


def simplify_name(name: str) -> str:
    """Remove what typing and spreadsheets change: case, spaces, end marks and a number's zeros."""
    if not name.isascii():
        name = re.sub("[\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFKC", name))
    name = name.rstrip("0") if _is_decimal(name) else name.casefold().replace(" ", "")
    return name.rstrip(_END_MARKS).lstrip("0")


def find_similar(connection: Connection, kind: NameKind, names: Collection[str]) -> dict[str, str]:
    """Map each name that is not stored to a stored or earlier one that is nearly the same."""
    stored = _stored_names(connection, kind, names) if names else []
    known, seen = set(stored), {simplify_name(name): name for name in stored}
    return {
        name: other
        for name in names
        if name not in known and (other := seen.setdefault(simplify_name(name), name)) != name
    }


def _stored_names(connection: Connection, kind: NameKind, names: Collection[str]) -> list[str]:
    """Fetch at least the stored names that could be similar to these."""
    if kind == "advertiser":
        query = select(latest.c.advertiser).where(latest.c.kind == "campaign").distinct()
    else:
        query = select(latest.c.id).where(latest.c.kind == kind)
        if len(names) <= _MOST_FILTERED:
            ends = f"{_END_MARKS}0"
            core = func.ltrim(func.rtrim(func.lower(latest.c.id), ends), "0")
            cores = [name.lower().rstrip(ends).lstrip("0") for name in filter(is_id, names)]
            query = query.where(bulk.is_in(connection, core, cores))
    # The names come as one string, because the driver releases the GIL for each row that it reads.
    joined = connection.scalar(select(func.aggregate_strings(query.subquery().c[0], "\n")))
    return sorted(joined.split("\n")) if joined else []
