"""Translates Topsort's auctions, events and purchases into ours, and our answers into theirs."""

from decimal import Decimal

from app.access.secrets import Secrets
from app.billing.events import ReceivedEvent, token_event
from app.billing.ledger import CLOCK_SKEW
from app.campaigns.validation import Validator
from app.core import clock
from app.core.errors import InvalidError
from app.core.settings import Settings
from app.core.text import quote
from app.topsort.bodies import (
    TopsortAuction,
    TopsortEvents,
    TopsortItem,
    TopsortResult,
    TopsortWinner,
)
from app.tracking.purchases import to_stored_purchase
from app.tracking.tables import StoredPurchase
from clearslot.wire.auctions import Answer, Auction
from clearslot.wire.billing import EventType
from clearslot.wire.tracking import Purchase, PurchaseItem

_LEAST_QUALITY = 0.001


def to_auction(theirs: TopsortAuction, pointer: str) -> Auction:
    """Converts one of Topsort's auctions to ours. `pointer` is its place, for errors to name."""
    if theirs.type != "listings":
        detail = f'Only "listings" is supported, and not {quote(theirs.type)}.'
        raise InvalidError.at(f"{pointer}/type", detail)
    for name, value in (("filter", theirs.filter), ("demandSources", theirs.demand_sources)):
        if value is not None:
            raise InvalidError.at(f"{pointer}/{name}", "This is not supported. Leave it out.")
    ours = Auction(
        placement="default" if theirs.placement_id is None else theirs.placement_id,
        query=theirs.search_query,
        count=theirs.slots,
        user=theirs.opaque_user_id,
        only_with_product=True,
    )
    if products := theirs.products:
        ours.products = products.ids
        if (scores := products.quality_scores) is not None:
            if len(scores) != len(products.ids):
                raise InvalidError.at(f"{pointer}/products/qualityScores", "Give one for each id.")
            ours.product_quality = [max(score, _LEAST_QUALITY) for score in scores]
    if category := theirs.category:
        if [category.id, category.ids, category.disjunctions].count(None) != 2:
            detail = "Give exactly one of id, ids and disjunctions."
            raise InvalidError.at(f"{pointer}/category", detail)
        ids = category.ids or [] if category.id is None else [category.id]
        ours.category_groups = category.disjunctions or [[name] for name in ids]
    return ours


def to_result(answer: Answer) -> TopsortResult:
    """Converts our answer to Topsort's result, which lists only the winners."""
    sold = filter(None, (slot.winner for slot in answer.slots))
    winners = [
        TopsortWinner(rank, "product", won.product or "", won.token or "", won.campaign or "")
        for rank, won in enumerate(sold, start=1)
    ]
    return TopsortResult("listings", False, winners)


class EventTranslator:
    """Translates the events of one call. If it came `from_page`, it is trusted less."""

    def __init__(self, secrets: Secrets, settings: Settings, *, from_page: bool) -> None:
        self._secrets, self._settings, self._from_page = secrets, settings, from_page
        self._now = clock.now()

    def events(self, sent: TopsortEvents) -> list[ReceivedEvent | None]:
        """Converts the impressions and clicks of ads. None stands for a bad token."""
        events = []
        kinds: tuple[EventType, ...] = "impression", "click"
        for kind, listed in zip(kinds, (sent.impressions, sent.clicks), strict=True):
            for index, theirs in enumerate(listed):
                if not theirs.resolved_bid_id or theirs.additional_attribution is not None:
                    continue
                moment = self._time(theirs.occurred_at, f"/{kind}s/{index}")
                token, user = theirs.resolved_bid_id, theirs.opaque_user_id
                if ours := token_event(token, kind, self._now, self._secrets, self._settings):
                    if self._from_page and moment < (ours.auction_created_at or 0) - CLOCK_SKEW:
                        moment = self._now  # the browser's clock is slow, and it would expire
                    ours.occurred_at, ours.prefers_auction_user = moment, self._from_page
                    ours.user_hash = self._secrets.hash_user(user) if user else None
                events.append(ours)
        return events

    def purchases(self, sent: TopsortEvents) -> list[StoredPurchase]:
        """Validates the purchases, and converts them to the rows to store."""
        validator, rows = Validator(), []
        for index, theirs in enumerate(sent.purchases):
            ours = Purchase(theirs.id, theirs.opaque_user_id, [*map(_to_item, theirs.items)])
            row = to_stored_purchase(
                ours, f"purchases/{index}", validator, self._secrets, self._settings
            )
            row.occurred_at = self._time(theirs.occurred_at, f"/purchases/{index}")
            rows.append(row)
        validator.raise_if_any()
        return rows

    def _time(self, text: str, pointer: str) -> int:
        """Reads an event's time. A page's is taken as now unless it lies in the past day."""
        moment = clock.from_text(text, f"{pointer}/occurredAt")
        # A page that could date its clicks ahead could space them out, and none would be a repeat.
        is_trusted = not self._from_page or 0 <= self._now - moment <= clock.DAY
        return moment if is_trusted else self._now


def _to_item(item: TopsortItem) -> PurchaseItem:
    price = f"{Decimal(repr(item.unit_price)):.9f}"  # JavaScript's sums end in stray digits
    return PurchaseItem(item.product_id, price, item.quantity, item.vendor_id or None)
