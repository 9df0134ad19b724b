"""Imports a spreadsheet of ads: all of its rows or none.

Rows are validated without a lock, so that other writers wait only briefly. Under the lock, only the
rows whose ads or campaigns changed in the meantime are validated again.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from more_itertools import chunked
from sqlalchemy import Connection

from app.budgets.progress import lock_and_find_billed
from app.campaigns import store
from app.campaigns.models import (
    AdContent,
    CampaignContent,
    Content,
    Fields,
    ad_fields,
    campaign_fields,
    read_ad,
    read_campaign,
)
from app.campaigns.spreadsheets.cells import CellParser, DateOrder, DecimalMark, clean_cell
from app.campaigns.spreadsheets.reading import (
    AD_COLUMNS,
    CAMPAIGN_COLUMNS,
    SheetFaults,
    SheetRow,
    read_sheet,
)
from app.campaigns.validation import (
    Validator,
    id_fault,
    revise_ad,
    revise_campaign,
    to_struct,
    zone_fault,
)
from app.core import clock
from app.core.errors import BodyTooLargeError, ClearslotError, ConflictError
from app.core.settings import Settings
from app.core.text import quote
from app.storage.database import LONG_SECONDS, Database
from clearslot.wire.campaigns import Ad, ImportCounts, ImportResult

# Called with a stage's name, the number of items done, and their total if it is known.
OnProgress = Callable[[str, int, int | None], None]

_ATTEMPTS = 3
_MAX_REDONE_UNDER_LOCK = 5000  # rows
_MAX_WARNINGS = 20
_BATCH_SIZE = 2000

_AD_COLUMNS = {column: column for column in AD_COLUMNS}


class ImportOptions(NamedTuple):
    dry_run: bool = False
    encoding: str | None = None
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    key_id: str | None = None


def import_sheet(
    database: Database,
    settings: Settings,
    data: bytes,
    options: ImportOptions,
    on_progress: OnProgress = lambda *_: None,
) -> ImportResult:
    """Validate a CSV file and store its changes, or raise an error that lists its faults."""
    if len(data) > (limit := settings.max_import_bytes):
        raise BodyTooLargeError(f"The file is over the limit of {limit:,} bytes. Split it.")
    on_progress("Reading", 0, None)
    faults = SheetFaults()
    sheet = read_sheet(data, options.encoding, settings.max_import_rows, faults)
    cells = CellParser(sheet, options.decimal, options.dates)
    plan = ImportPlan(sheet.rows, cells, settings, faults)
    _Import(database, plan, options, on_progress).run()
    return ImportResult(
        options.dry_run,
        _count(plan.campaigns, plan.old_campaigns),
        _count(plan.ads, plan.old_ads),
        sheet.warnings[:_MAX_WARNINGS],
    )


class ImportPlan:
    """The campaigns and ads that a file's rows describe.

    `old_ads` and `old_campaigns` are as stored. `ads` and `campaigns` are as they will be.
    """

    def __init__(
        self, rows: Iterable[SheetRow], cells: CellParser, settings: Settings, faults: SheetFaults
    ) -> None:
        self._cells, self._settings, self.faults = cells, settings, faults
        self.ad_rows: dict[str, SheetRow] = {}
        self.campaign_rows: dict[str, list[SheetRow]] = {}
        self.old_ads: dict[str, AdContent] = {}
        self.old_campaigns: dict[str, CampaignContent] = {}
        self.ads: dict[str, AdContent] = {}
        self.campaigns: dict[str, CampaignContent] = {}
        for row in rows:
            name = clean_cell(row.cells["ad"])
            if fault := id_fault("/ad", name):
                detail = fault.detail if name else "Each row needs an ad's id."
                faults.add(row.number, "/ad", detail)
            elif (first := self.ad_rows.setdefault(name, row)) is not row:
                detail = f"{quote(name)} is in row {first.number} too. Give each ad one row."
                faults.add(row.number, "/ad", detail)

    def read_ads(self, connection: Connection, names: Collection[str]) -> None:
        for name, version in store.current(connection, "ad", names).items():
            self.old_ads[name] = read_ad(version.content)

    def read_campaigns(self, connection: Connection, names: Collection[str]) -> None:
        for name, version in store.current(connection, "campaign", names).items():
            self.old_campaigns[name] = read_campaign(version.content)

    def find_campaigns(self) -> None:
        """Group the rows by campaign. Without a `campaign` column, each ad's stored one is used."""
        for name, row in self.ad_rows.items():
            stored = self.old_ads[name].campaign if name in self.old_ads else ""
            campaign = clean_cell(row.cells.get("campaign", stored))
            if not campaign:
                new = "" if stored else f"No ad has the id {quote(name)} yet. "
                self.faults.add(row.number, "/campaign", f"{new}An ad needs its campaign's id.")
            elif fault := id_fault("/campaign", campaign):
                self.faults.add(row.number, fault.pointer, fault.detail)
            else:
                self.campaign_rows.setdefault(campaign, []).append(row)

    def revise_campaign(self, name: str) -> None:
        """Build a campaign's next version from its rows, which must all agree."""
        before = self.old_campaigns.get(name)
        stored = campaign_fields(before) if before else {}
        readings: dict[tuple[str | None, ...], CampaignContent | None] = {}
        first: SheetRow | None = None
        for row in self.campaign_rows[name]:
            cells = tuple(map(row.cells.get, CAMPAIGN_COLUMNS))
            if not (content := readings.get(cells)):  # a bad row is read again, to be named too
                content = readings[cells] = self._revise(
                    row,
                    CAMPAIGN_COLUMNS,
                    stored,
                    lambda fields: revise_campaign(name, before, fields, self._settings),
                )
            if content and first is None:
                first, self.campaigns[name] = row, content
            elif content and first and content != self.campaigns[name]:
                self._report_conflict(row, content, first)

    def check_similar_ids(self) -> None:
        """Refuse a new campaign whose id is nearly another's, as a typo would double a budget."""
        seen: dict[tuple[str, str], str] = {}
        for name in sorted(self.campaigns, key=lambda name: name not in self.old_campaigns):
            key = self.campaigns[name].advertiser, name.lower().rstrip("._:-")
            if (other := seen.setdefault(key, name)) != name and name not in self.old_campaigns:
                self.faults.add(
                    self.campaign_rows[name][0].number,
                    "/campaign",
                    f"{quote(name)} would be a second campaign beside {quote(other)}. Spell them "
                    "alike or, if you mean two, make each with a file of its own first.",
                )

    def revise_ad(self, name: str) -> None:
        """Build an ad's next version from its row."""
        before = self.old_ads.get(name)

        def revise(fields: Fields) -> AdContent:
            sent = to_struct(fields, Ad)
            # If the campaign is invalid the import fails anyway, but list this row's faults too.
            campaign = self.campaigns.get(str(sent.campaign))
            advertiser = campaign.advertiser if campaign else ""
            return revise_ad(name, before, sent, advertiser, self._settings)

        row = self.ad_rows[name]
        if clean_cell(row.cells.get("campaign", before.campaign if before else "")):
            stored = ad_fields(before) if before else {}
            if content := self._revise(row, _AD_COLUMNS, stored, revise):
                self.ads[name] = content

    def _revise(
        self,
        row: SheetRow,
        columns: Mapping[str, str],
        stored: Fields,
        revise: Callable[[Fields], Any],
    ) -> Any:
        """Lay a row's cells over the stored fields and call `revise`. None if there are faults."""
        validator = Validator()
        fields = stored | {
            columns[column]: validator.read(columns[column], self._cells.read, cell, column)
            for column, cell in row.cells.items()
            if column in columns
        }
        try:
            validator.raise_if_any()
            return revise({name: value for name, value in fields.items() if value is not None})
        except ClearslotError as error:
            renamed = {f"/{field}": f"/{column}" for column, field in columns.items()}
            for fault in error.problem().errors:
                self.faults.add(row.number, renamed.get(fault.pointer, fault.pointer), fault.detail)
            return None

    def _report_conflict(self, row: SheetRow, content: CampaignContent, first: SheetRow) -> None:
        here, there = campaign_fields(content), campaign_fields(self.campaigns[content.id])
        for column, field in CAMPAIGN_COLUMNS.items():
            cell, other = row.cells.get(column), first.cells.get(column)
            if here[field] != there[field] and cell != other:
                self.faults.add(
                    row.number,
                    f"/{column}",
                    f"Campaign {quote(content.id)} has {quote(cell)} here, but {quote(other)} in "
                    f"row {first.number}. Give it the same in all of its rows.",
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
        plan.campaign_rows.clear()
        plan.find_campaigns()
        for names in self._batches("Checking campaigns", plan.campaign_rows):
            read(partial(plan.read_campaigns, names=names), LONG_SECONDS)
            for name in names:
                plan.revise_campaign(name)
        plan.check_similar_ids()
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
        pairs: list[tuple[Content, Content | None]] = [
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


def _count(new: Mapping[str, Content], old: Mapping[str, Content]) -> ImportCounts:
    changed = sum(new[name].version != before.version for name, before in old.items())
    return ImportCounts(len(new) - len(old), changed, len(old) - changed)
