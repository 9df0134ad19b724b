"""Routes that keep campaigns, ads and placements."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypedDict, Unpack

from clearslot.calls import Call, Fields, Id, Repeated, json_of, route
from clearslot.wire.campaigns import (
    Ad,
    AdPage,
    Blanks,
    Campaign,
    CampaignPage,
    CampaignProgress,
    CampaignVersions,
    DateOrder,
    DecimalMark,
    ImportResult,
    Status,
    StoredAd,
    StoredCampaign,
)
from clearslot.wire.placements import Placement, PlacementPage, StoredPlacement

# "ad=SKU", a list of such pairs, or {"ad": "SKU"}
Pairs: TypeAlias = str | Sequence[str] | Mapping[str, object]


class Filters(TypedDict, total=False):
    advertiser: Id | None
    campaign: Id | None
    status: Status | None


class CampaignRoutes:
    """With `if_version`, a write is refused with 412 unless that is the current version, where 0
    means that there is none yet. A patch is a mapping, so that `None` can clear a field.
    """

    @route("PUT", "/v1/campaigns/{id}")
    def put_campaign(
        self, campaign_id: Id, campaign: Campaign | Fields, *, if_version: int | None = None
    ) -> Call[StoredCampaign]:
        """Make a campaign, or replace it."""
        return Call(json_of(StoredCampaign), campaign_id, body=campaign, headers=_at(if_version))

    @route("PATCH", "/v1/campaigns/{id}")
    def patch_campaign(
        self, campaign_id: Id, changes: Fields, *, if_version: int | None = None
    ) -> Call[StoredCampaign]:
        """Change some of a campaign's fields."""
        return Call(json_of(StoredCampaign), campaign_id, body=changes, headers=_at(if_version))

    @route("GET", "/v1/campaigns/{id}")
    def fetch_campaign(self, campaign_id: Id) -> Call[CampaignProgress]:
        """A campaign's current version, and how it is doing."""
        return Call(json_of(CampaignProgress), campaign_id)

    @route("GET", "/v1/campaigns")
    def list_campaigns(
        self, *, limit: int | None = None, cursor: str | None = None, **filters: Unpack[Filters]
    ) -> Call[CampaignPage]:
        """One page of campaigns, in order of id."""
        return Call(json_of(CampaignPage), query=_query(filters, limit=limit, cursor=cursor))

    @route("GET", "/v1/campaigns")
    def campaigns_csv(self, **filters: Unpack[Filters]) -> Call[str]:
        """All the campaigns, as the text of a CSV file that `import_ads` takes."""
        return Call(bytes.decode, query=_query(filters, format="csv"))

    @route("GET", "/v1/campaigns/{id}/versions")
    def list_campaign_versions(
        self, campaign_id: Id, *, limit: int | None = None, cursor: str | None = None
    ) -> Call[CampaignVersions]:
        """One page of a campaign's versions, newest first."""
        return Call(json_of(CampaignVersions), campaign_id, {"limit": limit, "cursor": cursor})

    @route("PUT", "/v1/ads/{id}")
    def put_ad(
        self, ad_id: Id, ad: Ad | Fields, *, if_version: int | None = None
    ) -> Call[StoredAd]:
        """Make an ad, or replace it."""
        return Call(json_of(StoredAd), ad_id, body=ad, headers=_at(if_version))

    @route("PATCH", "/v1/ads/{id}")
    def patch_ad(
        self, ad_id: Id, changes: Fields, *, if_version: int | None = None
    ) -> Call[StoredAd]:
        """Change some of an ad's fields."""
        return Call(json_of(StoredAd), ad_id, body=changes, headers=_at(if_version))

    @route("GET", "/v1/ads/{id}")
    def fetch_ad(self, ad_id: Id) -> Call[StoredAd]:
        """An ad's current version."""
        return Call(json_of(StoredAd), ad_id)

    @route("GET", "/v1/ads")
    def list_ads(
        self, *, limit: int | None = None, cursor: str | None = None, **filters: Unpack[Filters]
    ) -> Call[AdPage]:
        """One page of ads, in order of id."""
        return Call(json_of(AdPage), query=_query(filters, limit=limit, cursor=cursor))

    @route("GET", "/v1/ads/{id}/versions")
    def list_ad_versions(
        self, ad_id: Id, *, limit: int | None = None, cursor: str | None = None
    ) -> Call[AdPage]:
        """One page of an ad's versions, newest first."""
        return Call(json_of(AdPage), ad_id, {"limit": limit, "cursor": cursor})

    @route("GET", "/v1/ads")
    def ads_csv(self, **filters: Unpack[Filters]) -> Call[str]:
        """All the ads, as the text of a CSV file that `import_ads` takes."""
        return Call(bytes.decode, query=_query(filters, format="csv"))

    @route("POST", "/v1/ads/import")
    def import_ads(
        self,
        csv: bytes | str,
        *,
        dry_run: bool = False,
        encoding: str | None = None,
        decimal: DecimalMark | None = None,
        dates: DateOrder | None = None,
        blanks: Blanks | None = None,
        sheet: str | None = None,
        column: Pairs = (),
        set: Pairs = (),
        where: Pairs = (),
        ignore: str | Sequence[str] = (),
        make_ids: bool = False,
    ) -> Call[ImportResult]:
        """Store all rows of a CSV file or a workbook, or none. `csv` is the file's contents."""
        query = {"dry_run": dry_run, "encoding": encoding, "decimal": decimal, "dates": dates}
        lists = {"column": column, "set": set, "where": where, "ignore": ignore}
        return Call(
            json_of(ImportResult),
            query={
                **query,
                "blanks": blanks,
                "sheet": sheet,
                "make_ids": make_ids or None,
                **{name: _repeated(pairs) for name, pairs in lists.items()},
            },
            headers={"Content-Type": "text/csv"},
            body=csv.encode(encoding or "utf-8") if isinstance(csv, str) else csv,
        )

    @route("PUT", "/v1/placements/{id}")
    def put_placement(
        self, placement_id: Id, placement: Placement | Fields, *, if_version: int | None = None
    ) -> Call[StoredPlacement]:
        """Make a placement, or replace it."""
        return Call(json_of(StoredPlacement), placement_id, body=placement, headers=_at(if_version))

    @route("PATCH", "/v1/placements/{id}")
    def patch_placement(
        self, placement_id: Id, changes: Fields, *, if_version: int | None = None
    ) -> Call[StoredPlacement]:
        """Change some of a placement's fields."""
        return Call(json_of(StoredPlacement), placement_id, body=changes, headers=_at(if_version))

    @route("GET", "/v1/placements/{id}")
    def fetch_placement(self, placement_id: Id) -> Call[StoredPlacement]:
        """A placement's current version."""
        return Call(json_of(StoredPlacement), placement_id)

    @route("GET", "/v1/placements")
    def list_placements(
        self, *, limit: int | None = None, cursor: str | None = None
    ) -> Call[PlacementPage]:
        """One page of placements, in order of id."""
        return Call(json_of(PlacementPage), query={"limit": limit, "cursor": cursor})

    @route("GET", "/v1/placements/{id}/versions")
    def list_placement_versions(
        self, placement_id: Id, *, limit: int | None = None, cursor: str | None = None
    ) -> Call[PlacementPage]:
        """One page of a placement's versions, newest first."""
        return Call(json_of(PlacementPage), placement_id, {"limit": limit, "cursor": cursor})


def _at(version: int | None) -> dict[str, str]:
    if version is None:
        return {}
    return {"If-Match": f'"{version}"'} if version else {"If-None-Match": "*"}


def _repeated(pairs: Pairs) -> Repeated:
    if isinstance(pairs, Mapping):
        return Repeated(f"{name}={'' if value is None else value}" for name, value in pairs.items())
    return Repeated([pairs] if isinstance(pairs, str) else pairs)


def _query(filters: Filters, **more: object) -> dict[str, object]:
    return dict.fromkeys(Filters.__annotations__) | dict(filters) | more
