"""Imports a spreadsheet of ads: all of its rows or none.

Rows are validated without a lock, so that other writers wait only briefly. Under the lock, only the
rows whose ads or campaigns changed in the meantime are validated again.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial

from more_itertools import chunked
from sqlalchemy import Connection

from app.budgets.progress import lock_and_find_billed
from app.campaigns import store
from app.campaigns.models import VersionContent
from app.campaigns.spreadsheets.cells import CellParser
from app.campaigns.spreadsheets.changes import find_changes, list_riskiest
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.plan import ImportPlan
from app.campaigns.spreadsheets.reading import read_sheet
from app.campaigns.spreadsheets.warnings import list_warnings
from app.campaigns.validation import zone_fault
from app.core import clock
from app.core.errors import BodyTooLargeError, ConflictError
from app.core.settings import Settings
from app.storage.database import LONG_SECONDS, Database
from clearslot.wire.campaigns import ImportCounts, ImportResult

# Called with a stage's name, the number of items done, and their total if it is known.
OnProgress = Callable[[str, int, int | None], None]

_ATTEMPTS = 3
_MAX_REDONE_UNDER_LOCK = 5000  # rows
_BATCH_SIZE = 2000


def import_sheet(
    database: Database,
    settings: Settings,
    data: bytes,
    options: ImportOptions,
    on_progress: OnProgress = lambda *_: None,
) -> ImportResult:
    """Validate a file and store its changes, or raise an error with its faults."""
    if len(data) > (limit := settings.max_import_bytes):
        raise BodyTooLargeError(f"The file is over the limit of {limit:,} bytes. Split it.")
    on_progress("Reading", 0, None)
    sheet, faults = read_sheet(data, options, settings)
    plan = ImportPlan(sheet, CellParser(sheet, options), settings, faults)
    _Import(database, plan, options, on_progress).run()
    changes = find_changes(plan)
    return ImportResult(
        options.dry_run,
        _count(plan.campaigns, plan.old_campaigns),
        _count(plan.ads, plan.old_ads),
        list_warnings(plan, changes),
        list_riskiest(changes, plan),
        len(changes),
    )


class _Import:
    """Fills in a plan from the database, and commits it."""

    def __init__(
        self, database: Database, plan: ImportPlan, options: ImportOptions, on_progress: OnProgress
    ) -> None:
        self._database, self._plan = database, plan
        self._options, self._on_progress = options, on_progress
        self._revision = 0  # the plan has taken in all changes up to this one
        self._revision_time: int | None = None
        self._pending: dict[tuple[str, str], store.PendingVersion] = {}

    def run(self) -> None:
        for _ in range(_ATTEMPTS):
            self._prepare()
            self._on_progress("Storing", 0, None)
            if self._database.write(self._commit, LONG_SECONDS):
                return
        raise ConflictError("Nothing was imported: others keep changing these ads. Try again.")

    def _prepare(self) -> None:
        plan, read = self._plan, self._database.read
        self._revision = read(store.last_revision)
        self._revision_time = read(partial(store.revision_time, revision=self._revision))
        for names in self._batches("Looking up ads", plan.ad_rows):
            read(partial(plan.read_ads, names=names), LONG_SECONDS)
        read(plan.find_similar_ads, LONG_SECONDS)
        plan.find_campaigns()
        for names in self._batches("Checking campaigns", plan.campaign_rows):
            read(partial(plan.read_campaigns, names=names), LONG_SECONDS)
            for name in names:
                plan.revise_campaign(name)
        plan.check_similar_ids()
        read(plan.find_similar_campaigns, LONG_SECONDS)
        for names in self._batches("Checking ads", plan.ad_rows):
            for name in names:
                plan.revise_ad(name)
        plan.faults.raise_if_any()
        if not self._options.dry_run:
            self._prepare_versions(plan.campaigns, plan.ads)

    def _commit(self, connection: Connection) -> bool:
        """Store the plan under the lock. False if too much has changed since it was prepared."""
        plan = self._plan
        store.lock_versions(connection)
        if store.revision_time(connection, self._revision) != self._revision_time:
            raise ConflictError("Nothing was imported: the database was restored. Try again.")
        since = self._revision, store.last_revision(connection)
        campaigns = store.changed(connection, "campaign", *since) & plan.campaigns.keys()
        ads = store.changed(connection, "ad", *since) & plan.ads.keys()
        if len(campaigns) + len(ads) > _MAX_REDONE_UNDER_LOCK:
            return False
        plan.read_campaigns(connection, campaigns)
        plan.read_ads(connection, ads)
        for name in campaigns:
            plan.revise_campaign(name)
        for name in ads:
            plan.revise_ad(name)
        self._check_zones(connection)
        plan.faults.raise_if_any()
        if not self._options.dry_run:
            self._prepare_versions(campaigns, ads)
            store.append(connection, list(self._pending.values()))
        return True

    def _check_zones(self, connection: Connection) -> None:
        plan = self._plan
        moved = [
            name
            for name, before in plan.old_campaigns.items()
            if before.time_zone != plan.campaigns[name].time_zone
        ]
        for name in lock_and_find_billed(connection, moved) if moved else ():
            fault = zone_fault(plan.old_campaigns[name])
            plan.faults.add(plan.campaign_rows[name][0].number, fault.pointer, fault.detail)

    def _prepare_versions(self, campaigns: Iterable[str], ads: Iterable[str]) -> None:
        plan, now = self._plan, clock.now()
        pairs: list[tuple[VersionContent, VersionContent | None]] = [
            *((plan.campaigns[name], plan.old_campaigns.get(name)) for name in campaigns),
            *((plan.ads[name], plan.old_ads.get(name)) for name in ads),
        ]
        for content, before in pairs:
            key = content.kind, content.id
            if content == before:
                self._pending.pop(key, None)
            else:
                self._pending[key] = store.PendingVersion.of(content, now, self._options.key_id)

    def _batches(self, stage: str, names: Collection[str]) -> Iterator[list[str]]:
        # Sorted ids are also quicker to insert into the indexes.
        for number, batch in enumerate(chunked(sorted(names), _BATCH_SIZE)):
            self._on_progress(stage, number * _BATCH_SIZE, len(names))
            yield batch


def _count(new: Mapping[str, VersionContent], old: Mapping[str, VersionContent]) -> ImportCounts:
    changed = sum(new[name].version != before.version for name, before in old.items())
    return ImportCounts(len(new) - len(old), changed, len(old) - changed)
