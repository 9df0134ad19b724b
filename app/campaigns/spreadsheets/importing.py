"""Importing a spreadsheet: all of its rows or none, with other writers held up only briefly.

The work is done without a lock. Under the lock, only what others changed meanwhile is done again.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from app.budgets.progress import lock_and_find_billed
from app.campaigns import store
from app.campaigns.models import Content
from app.campaigns.spreadsheets.cells import Cells
from app.campaigns.spreadsheets.dates import Order
from app.campaigns.spreadsheets.decoding import find_encoding, lines_of
from app.campaigns.spreadsheets.faults import Faults
from app.campaigns.spreadsheets.numbers import Mark
from app.campaigns.spreadsheets.plan import Plan
from app.campaigns.spreadsheets.table import read_table
from app.campaigns.validation import zone_fault
from app.core import clock
from app.core.errors import BodyTooLargeError, ConflictError
from app.core.settings import Settings
from app.storage.database import LONG_SECONDS, Database
from clearslot.wire.campaigns import ImportCounts, ImportResult

# Told a stage's name, and how many of how many things it has done. None if it cannot count.
Watcher = Callable[[str, int, int | None], None]

_ATTEMPTS = 3
_MOST_REDONE_UNDER_LOCK = 5000  # rows
_MOST_WARNINGS = 20
_AT_ONCE = 2000


class Options(NamedTuple):
    dry_run: bool = False
    encoding: str | None = None
    decimal: Mark | None = None
    dates: Order | None = None
    key_id: str | None = None


def import_sheet(
    database: Database,
    settings: Settings,
    data: bytes,
    options: Options,
    watch: Watcher = lambda *_: None,
) -> ImportResult:
    if len(data) > (limit := settings.max_import_bytes):
        raise BodyTooLargeError(f"The file is over the limit of {limit:,} bytes. Split it.")
    watch("Reading", 0, None)
    faults = Faults()
    lines = lines_of(data, find_encoding(data, options.encoding))
    table = read_table(lines, settings.max_import_rows, faults)
    plan = Plan(table.rows, Cells(table, options.decimal, options.dates), settings, faults)
    _Import(database, plan, faults, options, watch).run()
    return ImportResult(
        options.dry_run,
        _count(plan.campaigns, plan.old_campaigns),
        _count(plan.ads, plan.old_ads),
        table.warnings[:_MOST_WARNINGS],
    )


class _Import:
    def __init__(
        self, database: Database, plan: Plan, faults: Faults, options: Options, watch: Watcher
    ) -> None:
        self._database, self._plan, self._faults = database, plan, faults
        self._options, self._watch = options, watch
        self._revision = 0  # the plan has taken in all changes up to this one
        self._drafts: dict[tuple[str, str], store.Draft] = {}

    def run(self) -> None:
        for _ in range(_ATTEMPTS):
            self._work_out()
            self._watch("Storing", 0, None)
            if self._database.write(self._finish, LONG_SECONDS):
                return
        raise ConflictError("Nothing was imported: others keep changing these ads. Try again.")

    def _work_out(self) -> None:
        plan, read = self._plan, self._database.read
        self._revision = read(store.last_revision)
        for names in self._batches("Looking up ads", plan.ad_rows):
            read(partial(plan.read_ads, names=names), LONG_SECONDS)
        plan.campaign_rows.clear()
        plan.find_campaigns()
        for names in self._batches("Checking campaigns", plan.campaign_rows):
            read(partial(plan.read_campaigns, names=names), LONG_SECONDS)
            for name in names:
                plan.revise_campaign(name)
        plan.refuse_lookalikes()
        for names in self._batches("Checking ads", plan.ad_rows):
            for name in names:
                plan.revise_ad(name)
        self._faults.finish()
        if not self._options.dry_run:
            self._draft(plan.campaigns, plan.ads)

    def _finish(self, connection: Connection) -> bool:
        """False if too much has changed since the plan was worked out."""
        plan = self._plan
        store.take_turn(connection)
        since = self._revision, store.last_revision(connection)
        campaigns = store.changed(connection, "campaign", *since) & plan.campaigns.keys()
        ads = store.changed(connection, "ad", *since) & plan.ads.keys()
        if len(campaigns) + len(ads) > _MOST_REDONE_UNDER_LOCK:
            return False
        plan.read_campaigns(connection, campaigns)
        plan.read_ads(connection, ads)
        for name in campaigns:
            plan.revise_campaign(name)
        for name in ads:
            plan.revise_ad(name)
        self._check_zones(connection)
        self._faults.finish()
        if not self._options.dry_run:
            self._draft(campaigns, ads)
            store.append(connection, list(self._drafts.values()))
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
            self._faults.add(plan.campaign_rows[name][0].number, fault.pointer, fault.detail)

    def _draft(self, campaigns: Iterable[str], ads: Iterable[str]) -> None:
        plan, now = self._plan, clock.now()
        pairs: list[tuple[Content, Content | None]] = [
            *((plan.campaigns[name], plan.old_campaigns.get(name)) for name in campaigns),
            *((plan.ads[name], plan.old_ads.get(name)) for name in ads),
        ]
        for content, before in pairs:
            key = content.kind, content.id
            if content == before:
                self._drafts.pop(key, None)
            else:
                self._drafts[key] = store.Draft.of(content, now, self._options.key_id)

    def _batches(self, stage: str, names: Collection[str]) -> Iterator[list[str]]:
        ordered = sorted(names)  # which also makes for quick inserts into the indexes
        for start in range(0, len(ordered), _AT_ONCE):
            self._watch(stage, start, len(ordered))
            yield ordered[start : start + _AT_ONCE]


def _count(new: Mapping[str, Content], old: Mapping[str, Content]) -> ImportCounts:
    changed = sum(new[name].version != before.version for name, before in old.items())
    return ImportCounts(len(new) - len(old), changed, len(old) - changed)
