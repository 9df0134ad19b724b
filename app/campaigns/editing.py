"""Writes one campaign, ad or placement, for a route or a form."""

from collections.abc import Callable, Container
from functools import partial
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection

from app.budgets.progress import lock_and_find_billed
from app.campaigns import store
from app.campaigns.cache import VersionCaches
from app.campaigns.models import (
    AdContent,
    CampaignContent,
    Fields,
    Kind,
    PlacementContent,
    Version,
    VersionContent,
    ad_fields,
    campaign_fields,
    merge_patch,
    placement_fields,
    read_ad,
    read_campaign,
    read_placement,
)
from app.campaigns.validation import (
    Validator,
    id_fault,
    revise_ad,
    revise_campaign,
    revise_placement,
    to_struct,
    zone_fault,
)
from app.core import clock
from app.core.errors import InvalidError, StaleVersionError
from app.core.settings import Settings
from app.core.text import quote
from app.storage.side_writer import SideWriter
from app.web.worker import Worker
from clearslot.wire.campaigns import Ad

# Only responses have these. A write ignores them, so that a response can be edited and sent back.
_READ_ONLY_FIELDS = {"id", "version", "created_at", "key_id"}
_READ_ONLY_FIELDS |= {"spent_today", "spent_total", "pace", "state", "held_back"}


class Edit(NamedTuple):
    """A request to create or change one campaign, ad or placement."""

    kind: Kind
    id: str
    fields: Fields  # as in a request's body, with budgets as text or whole numbers
    merge: bool = False  # into the current version, as a PATCH does
    expected_versions: Container[int] | None = None  # from If-Match; 0 means "does not exist"
    key_id: str | None = None


class EditResult(NamedTuple):
    """What an edit left stored."""

    version: Version  # the current version after the edit
    created: bool


class Editor:
    """Runs a worker's edits off the event loop."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        executor = worker.new_executor("edits", threads=1, capacity=worker.settings.max_in_flight)
        self._writer = SideWriter(worker.database, worker.writer, executor.run)

    async def apply(self, edit: Edit) -> EditResult:
        """Make an edit, and return once it is durable and this worker's caches have it."""
        result = await self._writer.write(partial(apply, edit=edit, settings=self._worker.settings))
        await self._worker.component(VersionCaches).catch_up()
        return result


def apply(connection: Connection, edit: Edit, settings: Settings) -> EditResult:
    """Make an edit in this transaction. If it changes nothing, no version is stored."""
    if not edit.merge and (fault := id_fault("/id", edit.id)):
        raise InvalidError.of([fault])
    store.lock_versions(connection)
    stored = store.current(connection, edit.kind, [edit.id]).get(edit.id)
    if edit.merge and not stored:
        raise store.not_found(edit.kind, edit.id)
    expected = edit.expected_versions
    if expected is not None and (stored.version if stored else 0) not in expected:
        now = f"is at version {stored.version}. Fetch it again" if stored else "does not exist"
        raise StaleVersionError(f"Nothing was changed, since this {edit.kind} {now}.")
    if str(edit.fields.get("id", edit.id)) != edit.id:
        raise InvalidError.at("/id", f"This is not the path's id, {quote(edit.id)}. Leave it out.")
    fields = {name: value for name, value in edit.fields.items() if name not in _READ_ONLY_FIELDS}
    content = _NEXT_VERSION[edit.kind](connection, edit._replace(fields=fields), stored, settings)
    if stored and content.version == stored.version:
        return EditResult(stored, created=False)
    pending = store.PendingVersion.of(content, clock.now(), edit.key_id)
    store.append(connection, [pending])
    return EditResult(pending.version, created=not stored)


def _next_campaign(
    connection: Connection, edit: Edit, stored: Version | None, settings: Settings
) -> CampaignContent:
    before = read_campaign(stored.content) if stored else None
    base = campaign_fields(before) if before and edit.merge else {}
    after = revise_campaign(edit.id, before, merge_patch(base, edit.fields), settings)
    zone_changed = before and before.time_zone != after.time_zone
    if before and zone_changed and lock_and_find_billed(connection, [edit.id]):
        raise InvalidError.of([zone_fault(before)])
    return after


def _next_ad(
    connection: Connection, edit: Edit, stored: Version | None, settings: Settings
) -> AdContent:
    before = read_ad(stored.content) if stored else None
    fields = merge_patch(ad_fields(before) if before and edit.merge else {}, edit.fields)
    claimed = fields.pop("advertiser", None)
    sent = to_struct(fields, Ad)
    advertiser = before.advertiser if before else _advertiser_of(connection, str(sent.campaign))
    validator = Validator()
    named = None if claimed is None else str(claimed)
    validator.require_unchanged(
        "advertiser", advertiser, named, "An ad has its campaign's advertiser."
    )
    validator.raise_if_any()
    return revise_ad(edit.id, before, sent, advertiser, settings)


def _next_placement(
    connection: Connection, edit: Edit, stored: Version | None, settings: Settings
) -> PlacementContent:
    before = read_placement(stored.content) if stored else None
    base = msgspec.to_builtins(placement_fields(before)) if before and edit.merge else {}
    return revise_placement(edit.id, before, merge_patch(base, edit.fields), settings)


def _advertiser_of(connection: Connection, campaign: str) -> str:
    if found := store.current(connection, "campaign", [campaign]):
        return read_campaign(found[campaign].content).advertiser
    detail = f"No campaign has the id {quote(campaign)}. Make the campaign before its ads."
    raise InvalidError.at("/campaign", detail)


_NEXT_VERSION: dict[
    Kind, Callable[[Connection, Edit, Version | None, Settings], VersionContent]
] = {
    "campaign": _next_campaign,
    "ad": _next_ad,
    "placement": _next_placement,
}
