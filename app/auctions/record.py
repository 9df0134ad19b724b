"""The stored record: all that replay needs, and its digest. See docs/reference/formats.md.

Released records must open for ever. A change to these fields or to the digest needs a new FORMAT,
and a reader for the old one.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from operator import getitem
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from app.core.errors import DamagedRecordError
from clearslot.wire.auctions import Answer, Slot, SlotResult, Winner
from clearslot.wire.fields import Pricing, Rate
from engine.ads import FULL_PACE, MICROS

T = TypeVar("T")

FORMAT = "clearslot-3"
# The second has no placement, found ads, product or user. The first also has no resolution, no
# score and no campaign. They are otherwise the same.
KNOWN_FORMATS = ("clearslot-1", "clearslot-2", FORMAT)
NO_CAP = -1

Pace = Annotated[int, Meta(ge=1, le=FULL_PACE)]  # in millionths
BudgetCap = Annotated[int, Meta(ge=NO_CAP, le=2**53)]  # in micros of the bid's unit
AdVersion = tuple[str, int]  # an ad's id, and the number of one of its versions

_MOST_REMEMBERED = 100_000  # ads' contents in one `AdLoader`


class StoredWinner(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """A slot's winner as a record keeps it, with all that billing needs."""

    advertiser: str
    pricing: Pricing
    price_micros: Annotated[int, Meta(ge=0, le=2**53)]
    utility: float  # the checker needs it, since a cap's whole drop lies inside one micro
    ctr: Annotated[float, Meta(ge=0, le=1)] | None = None  # for the report's predicted clicks
    ad: str | None = None
    campaign: str | None = None
    campaign_version: int | None = None  # whose budgets the auction ran under
    product: str | None = None
    # These three are here too, since billing reads only the outcome.
    placement: str | None = None
    query: str | None = None  # as reports show it
    user_hash: str | None = None


class StoredSlot(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One slot of a record's outcome."""

    id: str
    price_cpm: Annotated[float, Meta(ge=-1e30, le=1e30)]  # unrounded
    winner: StoredWinner | None
    # The slot's price in the market, where quality, a floor or a cap sets it apart from revenue.
    score: Annotated[float, Meta(ge=-1e30, le=1e30)] | None = None


class PlacementUsed(Struct, forbid_unknown_fields=True, gc=False):
    """The version of a placement that an auction ran on, and those of its slots that it offered."""

    id: str
    version: int
    slots: list[Slot]


class Resolution(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """How stored ads and campaigns stood when an auction ran.

    `versions`, `paces` and `caps` are by candidate: the named ones as sent, and then the `found`.
    An unknown ad has version 0.
    """

    excluded: dict[str, list[str]]
    contents_hash: str  # the SHA-256 of the SHA-256s of the ads that took part
    versions: list[int] = []
    paces: list[Pace] = []  # empty if all are full
    caps: list[BudgetCap] = []  # empty if there is none
    bids: list[tuple[int, Pace, BudgetCap]] = []  # the inline bids that drew on a campaign
    placement: PlacementUsed | None = None
    found: list[str] = []  # the ids of the ads that its search found, or of the best of them
    rates: list[Rate] = []  # the learned rate of each candidate that was sent with none

    def left_out(self) -> set[str]:
        """The ids of the excluded candidates, and the pointers to the excluded inline bids."""
        return {name for names in self.excluded.values() for name in names}


class Record(Struct, gc=False):
    """One auction as it is stored."""

    format: str
    engine: str
    id: str
    created_at: str
    currency: str
    seed: int
    outcome: bytes  # a JSON list of StoredSlot
    request: bytes
    digest: str = ""
    resolution: bytes = b""  # a `Resolution` as JSON, if it drew on stored ads or campaigns
    # The stored ads that took part. They lie in their own table, and the resolution has their hash.
    contents: tuple[bytes, ...] = ()

    def computed_digest(self) -> str:
        head = (self.format, self.engine, self.id, self.created_at, self.currency, self.seed, "")
        text = "\n".join(map(str, head)).encode(errors="replace")
        tail = (b"\n", self.resolution) if self.resolution else ()
        parts = (text, self.outcome, b"\n", self.request, *tail)
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def slots(self) -> list[StoredSlot]:
        return read_outcome(self.id, self.outcome)

    def read_resolution(self) -> Resolution:
        return _decoded(_read_resolution, self.resolution, self.id, "resolution")

    def answer(self) -> Answer:
        excluded = None
        if self.resolution:
            excluded = _decoded(_read_exclusions, self.resolution, self.id, "resolution").excluded
        return self.answer_from(self.slots(), excluded)

    def answer_from(self, slots: list[StoredSlot], excluded: dict[str, list[str]] | None) -> Answer:
        """The answer, from an outcome that is already decoded."""
        results = slot_results(slots)
        head = self.id, self.created_at, self.currency, self.seed, self.digest
        return Answer(*head, revenue(results), results, excluded)

    def candidate_ids(self) -> list[str]:
        """The stored ads that were named or found. Empty if the record is damaged."""
        try:
            return self._named_ids() + _read_found(self.resolution or b"{}").found
        except _UNREADABLE:
            return []

    def ads_taking_part(self) -> tuple[list[str], list[int]]:
        """The ids and the versions of the ads in `contents`. A damaged record has none."""
        try:
            stood = _read_versions(self.resolution or b"{}")
            ids, versions = (
                self._named_ids() + stood.found if stood.versions else [],
                stood.versions,
            )
        except _UNREADABLE:
            return [], []
        if stood.excluded:
            left_out = {name for names in stood.excluded.values() for name in names}
            taking_part = [name not in left_out for name in ids]
            return [*compress(ids, taking_part)], [*compress(versions, taking_part)]
        return ids, versions

    def _named_ids(self) -> list[str]:
        candidates = _read_ids(self.request).candidates  # which skips over the bids
        return list(map(str, candidates.ads)) if candidates else []


class AdLoader:
    """Gives records the `contents` of their ads, and remembers those for later records."""

    def __init__(self, fetch: Callable[[set[AdVersion]], Mapping[AdVersion, bytes]]) -> None:
        """`fetch` returns the contents of those of the versions that exist."""
        self._fetch = fetch
        # By version and then by id, which is quicker than making a pair for each candidate.
        self._contents: dict[int, dict[str, bytes]] = defaultdict(dict)

    def remember(self, contents: Mapping[AdVersion, bytes]) -> None:
        for (name, version), content in contents.items():
            self._contents[version][name] = content

    def fill(self, records: Sequence[Record]) -> set[AdVersion]:
        """Returns the versions that it had to ask for. A missing one is for replay to report."""
        if sum(map(len, self._contents.values())) > _MOST_REMEMBERED:
            self._contents.clear()
        of_version, lacking, new = self._contents.__getitem__, [], set[AdVersion]()
        for record in records:
            ids, versions = record.ads_taking_part()
            try:
                record.contents = tuple(map(getitem, map(of_version, versions), ids))
            except KeyError:
                lacking.append((record, ids, versions))
                new.update(zip(ids, versions, strict=False))
        if new := {(name, version) for name, version in new if name not in of_version(version)}:
            self.remember(self._fetch(new))
        for record, ids, versions in lacking:
            record.contents = tuple(filter(None, map(dict.get, map(of_version, versions), ids)))
        return new


# These structs each decode a few fields of a stored resolution or request, and skip the rest.
class _Exclusions(Struct, gc=False):
    excluded: dict[str, list[str]]


class _Found(Struct, gc=False):
    found: list[str] = []


class _AdVersions(_Found):
    excluded: dict[str, list[str]] = {}
    versions: list[int] = []


class _Ids(Struct, gc=False):
    ads: list[str | int]


class _OnlyIds(Struct, gc=False):
    candidates: _Ids | None = None


_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)
_read_exclusions = msgspec.json.Decoder(_Exclusions).decode
_read_found = msgspec.json.Decoder(_Found).decode
_read_ids = msgspec.json.Decoder(_OnlyIds).decode
_read_resolution = msgspec.json.Decoder(Resolution).decode
_read_versions = msgspec.json.Decoder(_AdVersions).decode
_read_slots = msgspec.json.Decoder(list[StoredSlot]).decode


def read_outcome(auction_id: str, outcome: bytes) -> list[StoredSlot]:
    return _decoded(_read_slots, outcome, auction_id, "outcome")


def _decoded(decode: Callable[[bytes], T], stored: bytes, auction_id: str, part: str) -> T:
    try:
        return decode(stored)
    except _UNREADABLE as error:
        raise damaged(auction_id, f"its {part} cannot be read ({error})") from None


def bid_pointer(index: int) -> str:
    """How `excluded` lists an inline bid. No stored ad has such an id."""
    return f"/bids/{index}"


def damaged(auction_id: str, why: str) -> DamagedRecordError:
    return DamagedRecordError(f"The record of auction {auction_id} is damaged: {why}.")


def significant(amount: float) -> float:
    """Rounds to 13 digits, which hides float rounding and nothing else."""
    return float(f"{amount:.13g}")


def slot_results(slots: Iterable[StoredSlot]) -> list[SlotResult]:
    """A stored outcome as it is answered."""
    return [
        SlotResult(
            slot.id,
            significant(slot.price_cpm),
            None
            if (won := slot.winner) is None
            else Winner(
                won.advertiser,
                won.pricing,
                won.price_micros / MICROS,
                won.price_micros,
                won.ad,
                won.campaign,
                won.product,
            ),
        )
        for slot in slots
    ]


def revenue(slots: Iterable[SlotResult]) -> float:
    return significant(math.fsum([slot.price_cpm for slot in slots if slot.winner]))
