"""Writes one campaign or ad, for a route or a form."""

import asyncio
from collections.abc import Container, Sequence
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from app.budgets.progress import lock_and_find_billed
from app.campaigns import store
from app.campaigns.cache import VersionCaches
from app.campaigns.models import (
    AdContent,
    CampaignContent,
    Fields,
    Kind,
    Version,
    ad_fields,
    campaign_fields,
    merged,
    read_ad,
    read_campaign,
)
from app.campaigns.validation import Checks, id_fault, revise_ad, revise_campaign, typed, zone_fault
from app.core import clock
from app.core.decoding import quote
from app.core.errors import ClearslotError, InvalidError, StaleVersionError
from app.core.settings import Settings
from app.storage.database import DatabaseError
from app.web.worker import Worker
from clearslot.wire.campaigns import Ad

# What an answer adds. They are passed over, so that an answer can be edited and sent back.
_ANSWERED = {"id", "version", "created_at", "key_id", "spent_today", "spent_total", "pace", "state"}


class Edit(NamedTuple):
    kind: Kind
    id: str
    fields: Fields  # as in a request's body, with budgets as text or whole numbers
    merge: bool = False  # into the current version, as a PATCH does
    only_over: Container[int] | None = None  # the versions it may replace; 0 stands for none
    key_id: str | None = None


class Edited(NamedTuple):
    version: Version  # the current one now
    created: bool


class Editor:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = worker.new_executor(
            "edits", threads=1, capacity=worker.settings.max_in_flight
        )

    async def apply(self, edit: Edit) -> Edited:
        """Returns once the edit is durable, and holds on this worker."""
        worker = self._worker
        if worker.database.file:  # a second connection could wait long for SQLite's lock
            (outcome,) = await worker.writer.write(self._apply_each, [edit])
            if isinstance(outcome, ClearslotError):
                raise outcome
        else:  # while it waits for its turn behind an import, auctions must still be stored
            outcome = await self._apply_apart(edit)
        await worker.component(VersionCaches).catch_up()
        return outcome

    async def _apply_apart(self, edit: Edit) -> Edited:
        database = self._worker.database
        work = partial(apply, edit=edit, settings=self._worker.settings)
        try:
            async with asyncio.timeout(database.timeout):
                return await self._executor.run(partial(database.write, work))
        except TimeoutError:
            raise DatabaseError("The write took too long.") from None

    def _apply_each(
        self, connection: Connection, edits: Sequence[Edit]
    ) -> list[Edited | ClearslotError]:
        outcomes: list[Edited | ClearslotError] = []
        for edit in edits:
            try:
                outcomes.append(apply(connection, edit, self._worker.settings))
            except ClearslotError as refusal:  # which comes before anything is written
                outcomes.append(refusal)
        return outcomes


def apply(connection: Connection, edit: Edit, settings: Settings) -> Edited:
    """Make the edit in this transaction. One that changes nothing makes no version."""
    if not edit.merge and (fault := id_fault("/id", edit.id)):
        raise InvalidError.of([fault])
    store.take_turn(connection)
    stored = store.current(connection, edit.kind, [edit.id]).get(edit.id)
    if edit.merge and not stored:
        raise store.not_found(edit.kind, edit.id)
    if edit.only_over is not None and (stored.version if stored else 0) not in edit.only_over:
        now = f"is at version {stored.version}. Fetch it again" if stored else "does not exist"
        raise StaleVersionError(f"Nothing was changed, since this {edit.kind} {now}.")
    if str(edit.fields.get("id", edit.id)) != edit.id:
        raise InvalidError.at("/id", f"This is not the path's id, {quote(edit.id)}. Leave it out.")
    fields = {name: value for name, value in edit.fields.items() if name not in _ANSWERED}
    revise = _next_ad if edit.kind == "ad" else _next_campaign
    content = revise(connection, edit._replace(fields=fields), stored, settings)
    if stored and content.version == stored.version:
        return Edited(stored, created=False)
    draft = store.Draft.of(content, clock.now(), edit.key_id)
    store.append(connection, [draft])
    return Edited(draft.version, created=not stored)


def _next_campaign(
    connection: Connection, edit: Edit, stored: Version | None, settings: Settings
) -> CampaignContent:
    before = read_campaign(stored.content) if stored else None
    fields = merged(campaign_fields(before), edit.fields) if before and edit.merge else edit.fields
    after = revise_campaign(edit.id, before, fields, settings)
    if (
        before
        and before.time_zone != after.time_zone
        and lock_and_find_billed(connection, [edit.id])
    ):
        raise InvalidError.of([zone_fault(before)])
    return after


def _next_ad(
    connection: Connection, edit: Edit, stored: Version | None, settings: Settings
) -> AdContent:
    before = read_ad(stored.content) if stored else None
    fields = merged(ad_fields(before), edit.fields) if before and edit.merge else edit.fields
    claimed = fields.pop("advertiser", None)
    sent = typed(fields, Ad)
    advertiser = before.advertiser if before else _advertiser_of(connection, str(sent.campaign))
    checks = Checks()
    named = None if claimed is None else str(claimed)
    checks.keep("advertiser", advertiser, named, "An ad has its campaign's advertiser.")
    checks.finish()
    return revise_ad(edit.id, before, sent, advertiser, settings)


def _advertiser_of(connection: Connection, campaign: str) -> str:
    if found := store.current(connection, "campaign", [campaign]):
        return read_campaign(found[campaign].content).advertiser
    detail = f"No campaign has the id {quote(campaign)}. Make the campaign before its ads."
    raise InvalidError.at("/campaign", detail)
