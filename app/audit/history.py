"""The versions of campaigns, ads and placements over time, and which of them an auction drew on."""

from bisect import insort
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import chain

import msgspec
from msgspec import Struct

from app.auctions.record import Record, Resolution, bid_pointer
from app.auctions.request import stored_request
from app.campaigns.models import (
    CampaignContent,
    PlacementContent,
    Version,
    read_campaign,
    read_placement,
)

BEFORE_THE_RANGE = -1  # stands for the part of a version that was sealed before the first part

_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)  # other checks report those


class AdSummary(Struct, frozen=True, gc=False):
    """An ad's content without its bid."""

    id: str
    version: int
    campaign: str
    status: str = "active"


class SealedVersion(Struct, frozen=True, gc=False):
    """One version, with the number of the part that has its leaf. An ad's has no content."""

    version: int
    created_at: int
    part: int
    campaign: CampaignContent | None = None
    placement: PlacementContent | None = None


class VersionHistory(Struct):
    """The sealed versions of campaigns, ads and placements, by id and from the oldest."""

    campaigns: dict[str, list[SealedVersion]] = {}
    ad_edits: dict[str, list[SealedVersion]] = {}  # without first versions, which replace nothing
    campaign_of_ad: dict[str, str] = {}  # which no edit can change
    placements: dict[str, list[SealedVersion]] = {}

    def add(self, versions: Iterable[Version], part: int) -> None:
        """Adds the versions whose leaves are in one part. It skips any that cannot be read."""
        for kind, name, number, created_at, _, content in versions:
            if type(number) is not int or type(created_at) is not int:
                continue
            with suppress(*_UNREADABLE):
                if kind == "campaign":
                    sealed = SealedVersion(number, created_at, part, read_campaign(content))
                    insort(self.campaigns.setdefault(name, []), sealed, key=_number)
                elif kind == "placement":
                    sealed = SealedVersion(number, created_at, part, None, read_placement(content))
                    insort(self.placements.setdefault(name, []), sealed, key=_number)
                elif kind == "ad":
                    self.campaign_of_ad[name] = _read_ad(content).campaign
                    if number > 1:
                        sealed = SealedVersion(number, created_at, part)
                        insort(self.ad_edits.setdefault(name, []), sealed, key=_number)

    def subset(self, ads: set[str], campaigns: set[str], left_out: set[str]) -> "VersionHistory":
        """A copy with only these ads and campaigns, to send to another process."""
        return VersionHistory(
            {name: self.campaigns[name].copy() for name in self.campaigns.keys() & campaigns},
            {name: self.ad_edits[name].copy() for name in self.ad_edits.keys() & ads},
            {name: self.campaign_of_ad[name] for name in self.campaign_of_ad.keys() & left_out},
            {name: versions.copy() for name, versions in self.placements.items()},
        )


def ads_in(records: Iterable[Record]) -> dict[bytes, AdSummary]:
    """The stored ads that took part in any of these auctions, by their contents."""
    contents = set(chain.from_iterable(record.contents for record in records))
    return {content: ad for content in contents if (ad := _summary_of(content))}


def inline_campaigns(record: Record, resolution: Resolution) -> dict[str, str]:
    """The campaign of each inline bid that names one, by the bid's pointer.

    It is empty if none took part or was out of budget. Raises DamagedRecordError.
    """
    if not resolution.bids and not any(name[:1] == "/" for name in out_of_budget(resolution)):
        return {}
    return {bid_pointer(n): str(bid.campaign) for n, bid in stored_request(record).campaign_bids}


def out_of_budget(resolution: Resolution) -> list[str]:
    """The ids of the ads, and the pointers to the inline bids, left out as out of budget."""
    return resolution.excluded.get("out_of_budget", [])


_read_ad = msgspec.json.Decoder(AdSummary).decode


@lru_cache(maxsize=50_000)  # an audit meets the same ads in each part
def _summary_of(content: bytes) -> AdSummary | None:
    with suppress(*_UNREADABLE):
        return _read_ad(content)
    return None


def _number(sealed: SealedVersion) -> int:
    return sealed.version
