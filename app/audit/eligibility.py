"""Checks that each auction ran on the ads, campaigns and placement as they stood at its time.

A replay takes an auction's versions, paces and exclusions as recorded. This holds them against the
sealed versions. A worker learns of an edit a moment after it is made, so an edit binds an auction
only if it comes earlier in the log, and is older by more than `CLOCK_SKEW`.
"""

import re
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from app.auctions.record import NO_CAP, PlacementUsed, Record, bid_pointer
from app.auctions.request import stored_request
from app.audit.history import (
    AdSummary,
    SealedVersion,
    VersionHistory,
    ads_in,
    inline_campaigns,
    out_of_budget,
)
from app.audit.models import CLOCK_SKEW, AuditPart, CheckName, Finding
from app.audit.sealed_log import LogCheck
from app.campaigns.models import CampaignContent
from app.core import clock
from app.core.errors import DamagedRecordError
from app.sealed_log.leaves import AuctionKey, Leaf, VersionKey
from engine.ads import FULL_PACE

_has_more_to_check = re.compile(rb'"bids"|"placement"|\\').search  # an escape may hide a key


class _SealedAuction(NamedTuple):
    record: Record
    moment: int
    leaf: Leaf


def check_eligibility(part: AuditPart, log: LogCheck) -> list[Finding]:
    """Checks the auctions of a part that used stored ads, campaigns or a placement."""
    auctions = [
        _SealedAuction(record, moment, leaf)
        for record in part.own.auctions
        if record.resolution and (leaf := log.leaf_of.get(AuctionKey(record.id)))
        if (moment := clock.from_stored_text(record.created_at)) is not None
    ]
    if part.history is None or not auctions:
        return []
    check = _EligibilityCheck(part, part.history, log, auctions)
    for auction in auctions:
        check.run(auction)
    return check.findings


class _EligibilityCheck:
    """Checks one part's auctions.

    Most ads and campaigns do not change during a part, and those are judged once for all of it.
    """

    def __init__(
        self,
        part: AuditPart,
        history: VersionHistory,
        log: LogCheck,
        auctions: list[_SealedAuction],
    ) -> None:
        self.findings: list[Finding] = []
        self._part, self._history, self._log = part, history, log
        moments = [auction.moment for auction in auctions]
        self._first, self._last = min(moments), max(moments)
        # An archive of the first format may know a winner's campaign only from what it cites.
        self._cited = VersionHistory()
        self._cited.add((v for v in part.cited.versions if v.kind == "campaign"), part.number)
        self._recent_versions = cache(self._find_recent_versions)
        self._always_valid_wins: set[tuple[str, int | None]] = set()

        ads = ads_in(auction.record for auction in auctions)
        self._campaign_of = {ad.id: ad.campaign for ad in ads.values()}
        self._not_always_running = {
            name for name in {*self._campaign_of.values()} if not self._always_runs(name)
        }
        self._ads_to_check = {content: ad for content, ad in ads.items() if self._needs_check(ad)}
        self._unbudgeted = {
            name
            for known in (history, self._cited)
            for name, versions in known.campaigns.items()
            if not all(_has_budget(each.campaign) for each in versions)
        }

    def run(self, auction: _SealedAuction) -> None:
        record = auction.record
        winners = [slot.winner for slot in self._part.outcomes[record.outcome] or ()]
        wins = {(won.campaign, won.campaign_version) for won in winners if won and won.campaign}
        for name, version in sorted(wins - self._always_valid_wins, key=str):
            self._check_winner(auction, name, version)
        for content in record.contents if self._ads_to_check else ():
            if ad := self._ads_to_check.get(content):
                self._check_ad(auction, ad)
        # Without an inline bid, a placement or a campaign that lacks a budget, that is all.
        if self._unbudgeted or _has_more_to_check(record.resolution):
            with suppress(DamagedRecordError):  # which its replay reports
                self._check_resolution(auction, dict(wins))

    def _check_winner(self, auction: _SealedAuction, name: str, version: int | None) -> None:
        """Checks that a winning campaign was running, in the version that its win records."""
        if version is None:
            self._report(auction, "version", f"It has no version of campaign {name}, which won.")
            return
        known = self._known_versions(name)
        self._check_version(auction, VersionKey("campaign", name, version), known)
        own = next((each for each in known if each.version == version), None)
        if own is None or (campaign := own.campaign) is None:  # the ledger's check reports that
            return
        if not _runs_at(campaign, auction.moment):
            detail = f"Campaign {name} won, though it was paused or not running."
            self._report(auction, "eligibility", detail)
        elif campaign.ends_at is not None:
            self._require_sealed_by(auction, campaign.ends_at, "eligibility", f"{name} had ended")
        elif _runs_at(campaign, self._first) and self._is_newest(version, known):
            self._always_valid_wins.add((name, version))

    def _check_ad(self, auction: _SealedAuction, ad: AdSummary) -> None:
        edits = self._history.ad_edits.get(ad.id, [])
        self._check_version(auction, VersionKey("ad", ad.id, ad.version), edits)
        if ad.status != "active":
            self._report(auction, "eligibility", f"Ad {ad.id} took part, though it was paused.")
        if ad.campaign in self._not_always_running:
            self._check_campaign_ran(auction, ad.campaign)

    def _check_campaign_ran(self, auction: _SealedAuction, name: str) -> None:
        possible = self._possible_versions(auction, name)
        if possible and not any(_runs_at(campaign, auction.moment) for campaign in possible):
            detail = f"Campaign {name} took part, though it was paused or not running."
            self._report(auction, "eligibility", detail)

    def _check_version(
        self, auction: _SealedAuction, used: VersionKey, known: list[SealedVersion]
    ) -> None:
        """Checks that the version which an auction used existed then, and was not long replaced."""
        what = f"version {used.version} of {used.kind} {used.id}"
        for other in known:
            if other.version == used.version and other.created_at > auction.moment + CLOCK_SKEW:
                when = clock.to_stored_text(other.created_at)
                self._report(auction, "version", f"It ran under {what}, from the later {when}.")
            elif other.version > used.version and self._precedes(auction, used, other):
                if other.created_at + CLOCK_SKEW < auction.moment:
                    when = clock.to_stored_text(other.created_at)
                    self._report(auction, "version", f"It ran under {what}, replaced by {when}.")
                else:
                    self._require_sealed_by(auction, other.created_at, "version", f"{what} was old")
                return

    def _check_placement(self, auction: _SealedAuction, used: PlacementUsed) -> None:
        """Checks that a record's own copy of the slots and floors is that of its placement."""
        known = self._history.placements.get(used.id, [])
        self._check_version(auction, VersionKey("placement", used.id, used.version), known)
        own = next((each.placement for each in known if each.version == used.version), None)
        if own is None and known and known[0].version > used.version:
            return  # it was replaced long ago, which has just been reported
        count = stored_request(auction.record).auction.count
        if own is None or (own.slots[:count], own.currency) != (
            used.slots,
            auction.record.currency,
        ):
            detail = f"Its slots are not those of version {used.version} of placement {used.id}."
            self._report(auction, "version", detail)

    def _check_resolution(self, auction: _SealedAuction, ran_under: dict[str, int | None]) -> None:
        """Checks the inline bids' campaigns, and that only a budget has held any bid back."""
        record, resolution = auction.record, auction.record.read_resolution()
        if resolution.placement:
            self._check_placement(auction, resolution.placement)
        inline = inline_campaigns(record, resolution)
        held_back = dict.fromkeys(out_of_budget(resolution), "was out of budget")
        terms = [(bid_pointer(index), pace, cap) for index, pace, cap in resolution.bids]
        for pointer, _, _ in terms:
            self._check_campaign_ran(auction, inline.get(pointer, ""))
        if self._unbudgeted and (resolution.paces or resolution.caps):
            ids, left_out = record.candidate_ids(), resolution.left_out()
            paces = resolution.paces or [FULL_PACE] * len(ids)
            candidates = zip(ids, paces, resolution.caps or [NO_CAP] * len(ids), strict=False)
            terms += [each for each in candidates if each[0] not in left_out]
        for bid, pace, cap in terms:
            if pace != FULL_PACE or cap != NO_CAP:
                held_back[bid] = "was paced" if pace != FULL_PACE else "had a budget cap"
        for bid, how in held_back.items():
            name = inline.get(bid) or self._campaign_of.get(bid)
            name = name or self._history.campaign_of_ad.get(bid, "")
            if name in self._unbudgeted:
                exact = [v for v in self._known_versions(name) if v.version == ran_under.get(name)]
                possible = [v.campaign for v in exact] or self._possible_versions(auction, name)
                if possible and not any(map(_has_budget, possible)):
                    self._report(auction, "budget", f"Campaign {name} {how}, and had no budget.")

    def _possible_versions(self, auction: _SealedAuction, name: str) -> list[CampaignContent]:
        """The versions of a campaign that an auction could have seen, or none if that is unknown.

        A record does not say which version a campaign that did not win ran under.
        """
        possible: list[CampaignContent] = []
        for each in reversed(self._recent_versions(name)):
            if each.campaign and each.created_at <= auction.moment + CLOCK_SKEW:
                possible.append(each.campaign)
                key = VersionKey("campaign", name, each.version)
                is_old = each.created_at + CLOCK_SKEW < auction.moment
                if each.version == 1 or (is_old and self._precedes(auction, key, each)):
                    return possible
        return []

    def _find_recent_versions(self, name: str) -> list[SealedVersion]:
        """A campaign's versions, without those that were replaced before the whole part."""
        versions = self._history.campaigns.get(name, [])
        return [
            each
            for each, following in pairwise(versions)
            if following.part >= self._part.number
            or following.created_at + CLOCK_SKEW >= self._first
        ] + versions[-1:]

    def _known_versions(self, name: str) -> list[SealedVersion]:
        return self._history.campaigns.get(name, []) + self._cited.campaigns.get(name, [])

    def _always_runs(self, name: str) -> bool:
        """Whether a campaign was running from the part's first auction to its last."""
        return all(
            each.campaign and _runs_at(each.campaign, moment)
            for each in self._recent_versions(name)
            for moment in (self._first, self._last)
        )

    def _needs_check(self, ad: AdSummary) -> bool:
        """Whether an ad may have had no right to take part at some time during the part."""
        if ad.status != "active" or ad.campaign in self._not_always_running:
            return True
        edits = self._history.ad_edits.get(ad.id)
        return edits is not None and not self._is_newest(ad.version, edits)

    def _is_newest(self, version: int, known: list[SealedVersion]) -> bool:
        """Whether a version is the newest from the part's first auction to its last."""
        return not any(
            (each.version > version and each.part <= self._part.number)
            or (each.version == version and each.created_at > self._first + CLOCK_SKEW)
            for each in known
        )

    def _precedes(self, auction: _SealedAuction, of: VersionKey, version: SealedVersion) -> bool:
        """Whether a version of an ad or a campaign comes before an auction in the log."""
        if version.part != self._part.number:
            return version.part < self._part.number
        leaf = self._log.leaf_of.get(VersionKey(of.kind, of.id, version.version))
        return leaf is not None and self._log.position(leaf) < self._log.position(auction.leaf)

    def _require_sealed_by(
        self, auction: _SealedAuction, deadline: int, check: CheckName, when: str
    ) -> None:
        if deadline < self._log.deadline_cutoff:
            key = AuctionKey(auction.record.id)
            self._log.require_sealed_by(deadline, key, check, when)

    def _report(self, auction: _SealedAuction, check: CheckName, detail: str) -> None:
        self.findings.append(Finding(f"auction {auction.record.id}", check, detail))


def _runs_at(campaign: CampaignContent, moment: int) -> bool:
    return (
        campaign.status == "active"
        and (campaign.starts_at is None or campaign.starts_at <= moment + CLOCK_SKEW)
        and (campaign.ends_at is None or moment - CLOCK_SKEW < campaign.ends_at)
    )


def _has_budget(campaign: CampaignContent | None) -> bool:
    return campaign is not None and (campaign.daily_nanos, campaign.total_nanos) != (None, None)
