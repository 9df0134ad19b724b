"""How stored ads and campaigns stood in one auction. Its record keeps this, under its digest."""

import hashlib
from collections.abc import Iterable
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from app.auctions.record import Record, damaged
from app.auctions.stored_ads import CachedAd
from app.core.errors import DamagedRecordError
from engine.ads import FULL_PACE

NO_CAP = -1

Pace = Annotated[int, Meta(ge=1, le=FULL_PACE)]  # in millionths
BudgetCap = Annotated[int, Meta(ge=NO_CAP, le=2**53)]  # in micros of the bid's unit


class Resolution(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """`versions`, `paces` and `caps` are by candidate, as sent. An unknown ad has version 0."""

    excluded: dict[str, list[str]]
    contents_hash: str  # of the ads that took part
    versions: list[int] = []
    paces: list[Pace] = []  # empty if all are full
    caps: list[BudgetCap] = []  # empty if there is none
    bids: list[tuple[int, Pace, BudgetCap]] = []  # the inline bids that drew on a campaign

    def left_out(self) -> set[str]:
        """Ids of candidates, and pointers to inline bids."""
        return {name for names in self.excluded.values() for name in names}


def bid_pointer(index: int) -> str:
    """How `excluded` lists an inline bid. No stored ad has such an id."""
    return f"/bids/{index}"


def contents_hash(ads: Iterable[CachedAd]) -> str:
    return hashlib.sha256(b"".join([ad.content_hash for ad in ads])).hexdigest()


def read_resolution(record: Record) -> Resolution:
    try:
        return _decode(record.resolution)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise damaged(record.id, f"its resolution cannot be read ({error})") from None


def needed_versions(record: Record) -> list[tuple[str, int]]:
    """The ads and versions of a record's `contents`. A damaged record needs none."""
    if not record.resolution:
        return []
    try:
        resolution, candidates = read_resolution(record), _decode_ids(record.request).candidates
    except (DamagedRecordError, msgspec.DecodeError, UnicodeError, RecursionError):
        return []
    pairs = zip(map(str, candidates.ads if candidates else ()), resolution.versions, strict=False)
    left_out = resolution.left_out()
    return [pair for pair in pairs if pair[0] not in left_out] if left_out else list(pairs)


class _Ids(Struct, gc=False):
    ads: list[str | int]


class _OnlyIds(Struct, gc=False):
    candidates: _Ids | None = None


_decode = msgspec.json.Decoder(Resolution).decode
_decode_ids = msgspec.json.Decoder(_OnlyIds).decode
