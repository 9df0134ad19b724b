"""The stored record: all that replay needs, and its digest. docs/auditing.md has the layout.

Released records must open for ever. A change to these fields or to the digest needs a new FORMAT,
and a reader for the old one.
"""

import hashlib
import math
from collections.abc import Iterable
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from app.core.errors import DamagedRecordError
from clearslot.wire.auctions import Answer, SlotResult, Winner
from clearslot.wire.fields import Pricing
from engine.ads import MICROS

FORMAT = "clearslot-2"
# The first has no resolution, no score and no campaign, and is otherwise the same.
KNOWN_FORMATS = ("clearslot-1", FORMAT)


class StoredWinner(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    advertiser: str
    pricing: Pricing
    price_micros: Annotated[int, Meta(ge=0, le=2**53)]
    utility: float  # the checker needs it, since a cap's whole drop lies inside one micro
    ctr: Annotated[float, Meta(ge=0, le=1)] | None = None  # for the report's predicted clicks
    ad: str | None = None
    campaign: str | None = None
    campaign_version: int | None = None  # whose budgets the auction ran under


class StoredSlot(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    id: str
    price_cpm: Annotated[float, Meta(ge=-1e30, le=1e30)]  # unrounded
    winner: StoredWinner | None
    # The slot's price in the market, where quality, a floor or a cap sets it apart from revenue.
    score: Annotated[float, Meta(ge=-1e30, le=1e30)] | None = None


class Record(Struct, gc=False):
    format: str
    engine: str
    id: str
    created_at: str
    currency: str
    seed: int
    outcome: bytes  # a JSON list of StoredSlot
    request: bytes
    digest: str = ""
    resolution: bytes = b""  # JSON: how stored ads and campaigns stood, if it drew on any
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

    def answer(self) -> Answer:
        return self.answer_from(self.slots(), self._excluded())

    def answer_from(self, slots: list[StoredSlot], excluded: dict[str, list[str]] | None) -> Answer:
        """From parts that are at hand, which saves decoding them."""
        results = shown(slots)
        return Answer(
            self.id,
            self.created_at,
            self.currency,
            self.seed,
            self.digest,
            revenue(results),
            results,
            excluded,
        )

    def _excluded(self) -> dict[str, list[str]] | None:
        if not self.resolution:
            return None
        try:
            return _exclusions_decoder.decode(self.resolution).excluded
        except (msgspec.DecodeError, UnicodeError) as error:
            raise damaged(self.id, f"its resolution cannot be read ({error})") from None


class _Exclusions(Struct, gc=False):
    excluded: dict[str, list[str]]


_exclusions_decoder = msgspec.json.Decoder(_Exclusions)
_outcome_decoder = msgspec.json.Decoder(list[StoredSlot])


def read_outcome(auction_id: str, outcome: bytes) -> list[StoredSlot]:
    try:
        return _outcome_decoder.decode(outcome)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise damaged(auction_id, f"its outcome cannot be read ({error})") from None


def damaged(auction_id: str, why: str) -> DamagedRecordError:
    return DamagedRecordError(f"The record of auction {auction_id} is damaged: {why}.")


def significant(amount: float) -> float:
    """To 13 digits, which hides float rounding and nothing else."""
    return float(f"{amount:.13g}")


def shown(slots: Iterable[StoredSlot]) -> list[SlotResult]:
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
            ),
        )
        for slot in slots
    ]


def revenue(slots: Iterable[SlotResult]) -> float:
    return significant(math.fsum([slot.price_cpm for slot in slots if slot.winner]))
