"""Reads an archive's parts. Whichever process checks a part reads it for itself."""

from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, lru_cache

import msgspec

from app.archives import layout
from app.archives.folder import Folder
from app.archives.layout import ROW_TABLES, Manifest, pa, pc, pq, to_columns, to_rows
from app.auctions.record import AdLoader, AdVersion, Record, StoredSlot
from app.audit.history import BEFORE_THE_RANGE, VersionHistory
from app.audit.models import AuditPart, CampaignBalance, DecodedOutcomes, Finding
from app.campaigns.models import Version
from app.core.errors import ClearslotError

_FEW_ADS = 50_000  # taking all of so many is quicker than finding which a part needs
_UNREADABLE = (pa.ArrowException, OSError, ValueError, KeyError)


def read_manifest(folder: Folder) -> Manifest:
    if (content := folder.read(layout.MANIFEST)) is None:
        if not folder.names():
            raise ClearslotError(f"There is nothing at {folder}: no such folder or bucket.")
        raise ClearslotError(
            f"{folder} has no {layout.MANIFEST}: it is not an archive, or making it was "
            "interrupted. `clearslot archive FOLDER` makes one."
        )
    try:
        fields = msgspec.json.decode(content.to_pybytes().removeprefix(BOM_UTF8), type=dict)
        if fields.get("format") not in (layout.FORMAT, layout.FIRST_FORMAT):
            raise ClearslotError(
                f"The archive's format, {fields.get('format')!r}, is unknown to this Clearslot."
            )
        return msgspec.convert(fields, Manifest)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise ClearslotError(f"The {layout.MANIFEST} of {folder} is damaged: {error}.") from None


def read_table(folder: Folder, name: str, schema: pa.Schema, findings: list[Finding]) -> pa.Table:
    """A file's table. A missing file has no rows: the leaves show whether it should."""
    if (content := folder.read(name)) is None:
        return schema.empty_table()
    try:
        return _conform(pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False), schema)
    except _UNREADABLE as error:
        findings.append(_unreadable(name, error))
        return schema.empty_table()


@lru_cache(maxsize=1)
def reader_for(folder: Folder, run: str) -> "PartReader":
    """This process's reader for one run of a command, so that it reads shared files only once."""
    return PartReader(folder)


class PartReader:
    """Reads the parts of one archive, and keeps what they share: the ads and their history."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._manifest = folder, read_manifest(folder)
        self._ads = _CitedAds(folder, self._manifest.parts)

    def part(self, number: int) -> AuditPart:
        """Reads one part, ready for `check_part`. A file that cannot be read is a finding."""
        read_manifest(self._folder)  # or a worker that lost the folder would report missing rows
        findings: list[Finding] = []
        tables = {name: self._table(name, number, findings) for name in layout.TABLES}
        own = layout.to_sealed_rows(*(tables[name] for name in ROW_TABLES))
        cited = layout.to_sealed_rows(*(tables[f"cited_{name}"] for name in ROW_TABLES))
        cited.versions += self._ads.cited_by(number)
        if earlier := [*map(Version, *to_columns(tables["earlier_versions"]))]:
            cited.versions += set(earlier).difference(cited.versions)  # each must have its leaf
        self._ads.loader.fill(own.auctions)
        outcomes = DecodedOutcomes()
        slots = [outcomes[record.outcome] or [] for record in own.auctions]
        findings += self._ads.findings
        findings += _check_derived_columns(tables["auctions"], tables["wins"], slots)
        opening = {
            (campaign, period): CampaignBalance(sequence or 0, int(spent or 0))
            for campaign, period, sequence, spent in to_rows(tables["opening_balances"])
        }
        hashes = [node or b"" for node in tables["hashes"]["hash"].to_pylist()]
        part = AuditPart(own, cited, hashes, None, findings, outcomes, number)
        if own.leaves:
            part.opening_balances, part.history = opening, self._history
        return part

    def records(self, number: int) -> list[Record]:
        """A part's auctions alone, with their ads."""
        read_manifest(self._folder)
        findings: list[Finding] = []
        records = layout.to_records(self._table("auctions", number, findings))
        self._ads.loader.fill(records)
        for finding in findings + self._ads.findings:
            raise ClearslotError(f"{finding.row}: {finding.detail}")
        return records

    @cached_property
    def _history(self) -> VersionHistory:
        """All the versions in the archive. The part that has each reports any fault in it."""
        history, parts = VersionHistory(), range(max(self._manifest.parts, 1))
        for table in ("earlier_versions", "versions"):
            for number in filter(
                parts.__contains__, map(layout.part_of, self._folder.names(table))
            ):
                versions = map(Version, *to_columns(self._table(table, number, [])))
                history.add(versions, number if table == "versions" else BEFORE_THE_RANGE)
        if self._manifest.format == layout.FIRST_FORMAT:  # whose auctions show some earlier edits
            for *version, number in to_rows(self._ads.edits()):
                history.add([Version(*version)], number)
        return history

    def _table(self, name: str, number: int, findings: list[Finding]) -> pa.Table:
        file = f"{name}/{layout.file_name(number)}"
        return read_table(self._folder, file, layout.TABLES[name], findings)


class _CitedAds:
    """The file of the ads that an archive's auctions used. One part ties each to the log."""

    def __init__(self, folder: Folder, parts: int) -> None:
        self.findings: list[Finding] = []
        self.loader = AdLoader(self._fetch)
        self._file = folder.read(layout.CITED_ADS)  # which stays compressed, since it may be large
        self._has_valid_part = (pc.field("part") >= 0) & (pc.field("part") < max(parts, 1))
        self._all_ads: pa.Table | None = None
        if len(few := self._where(pc.scalar(True), most=_FEW_ADS)):
            self._all_ads = few
            self.loader.remember(_contents_of(few))

    def cited_by(self, part: int) -> list[Version]:
        ads = self._where(pc.field("part") == part).drop_columns("part")
        return [*map(Version, *to_columns(ads))]

    def edits(self) -> pa.Table:
        return self._where(pc.field("version") > 1)

    def _fetch(self, versions: set[AdVersion]) -> dict[AdVersion, bytes]:
        ids = pa.array({name for name, _ in versions}, pa.string())
        return _contents_of(self._where(pc.field("id").isin(ids)))

    def _where(self, condition: pc.Expression, most: float = float("inf")) -> pa.Table:
        """The ads that meet a condition, or none if the file has more than `most` in all."""
        if self._all_ads is not None:
            return self._all_ads.filter(condition)
        found = [layout.ADS.empty_table()]
        condition &= self._has_valid_part & (pc.field("kind") == "ad")
        try:
            if self._file is None:
                raise ValueError("there is no such file")
            ads = pq.ParquetFile(pa.BufferReader(self._file))
            for group in range(ads.num_row_groups if ads.metadata.num_rows <= most else 0):
                table = ads.read_row_group(group, use_threads=False)
                found.append(_conform(table, layout.ADS).filter(condition))
        except _UNREADABLE as error:
            self.findings = [_unreadable(layout.CITED_ADS, error)]
        return pa.concat_tables(found)


def _contents_of(ads: pa.Table) -> dict[AdVersion, bytes]:
    ids, versions, contents = to_columns(ads.select(["id", "version", "content"]))
    return dict(zip(zip(ids, versions, strict=True), contents, strict=True))


def _unreadable(name: str, error: Exception) -> Finding:
    return Finding(f"file {name}", "archive", f"It cannot be read: {error}")


def _conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Casts a table to its schema, since another tool may have saved it with other widths."""
    if schema is layout.LEDGER:  # if an entry had one of these, its leaf shows that it is gone
        for name in set(layout.LATER_LEDGER_COLUMNS) - set(table.column_names):
            table = table.append_column(name, pa.nulls(len(table)))
    if absent := set(schema.names) - set(table.column_names):
        raise ValueError(f"it has no column {min(absent)}")
    table = table.select(schema.names).cast(schema)
    table.validate(full=True)
    return table


def _check_derived_columns(
    auctions: pa.Table, wins: pa.Table, outcomes: list[list[StoredSlot]]
) -> Iterator[Finding]:
    """Checks the columns that are worked out from outcomes, since no leaf covers those."""
    expected = layout.with_derived_columns(auctions, outcomes)
    for stored, correct in zip((auctions, wins), expected, strict=True):
        if not stored.equals(correct):
            has, needs = Counter(to_rows(stored)), Counter(to_rows(correct))
            for name in sorted({str(row[0]) for row in (has - needs) + (needs - has)}):
                detail = "The archive's plain columns for it, or its wins, differ from its outcome."
                yield Finding(f"auction {name}", "archive", detail)
