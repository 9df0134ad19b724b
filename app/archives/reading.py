"""Reads an archive's parts. Whichever process checks a part reads it for itself."""

from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterator

import msgspec

from app.archives import layout
from app.archives.folder import Folder
from app.archives.layout import ROW_TABLES, Manifest, pa, pc, pq, to_columns, to_rows
from app.auctions.record import AdLoader, Record, StoredSlot
from app.audit.models import AuditPart, DecodedOutcomes, Finding, RunningTotal
from app.campaigns.models import Version
from app.core.errors import ClearslotError

_FEW_ADS = 50_000  # taking all of so many is quicker than finding which a part needs
_UNREADABLE = (pa.ArrowException, OSError, ValueError)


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
        if fields.get("format") != layout.FORMAT:
            raise ClearslotError(
                f"The archive's format, {fields.get('format')!r}, is unknown to this Clearslot."
            )
        return msgspec.convert(fields, Manifest)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise ClearslotError(f"The {layout.MANIFEST} of {folder} is damaged: {error}.") from None


class PartReader:
    def __init__(self, folder: Folder, number: int) -> None:
        self._folder, self._number = folder, number
        self._findings: list[Finding] = []
        # Dask would otherwise report each row of an archive that one worker cannot see as missing.
        read_manifest(folder)

    def part(self) -> AuditPart:
        tables = {name: self._table(name) for name in layout.TABLES}
        own = layout.to_sealed_rows(*(tables[name] for name in ROW_TABLES))
        cited = layout.to_sealed_rows(*(tables[f"cited_{name}"] for name in ROW_TABLES))
        cited.versions += self._fill_contents(own.auctions)
        outcomes = DecodedOutcomes()
        slots = [outcomes[record.outcome] or [] for record in own.auctions]
        self._findings += _check_plain_columns(tables["auctions"], tables["wins"], slots)
        opening = {
            (campaign, period): RunningTotal(sequence or 0, int(spent or 0))
            for campaign, period, sequence, spent in to_rows(tables["opening_balances"])
        }
        hashes = [node or b"" for node in tables["hashes"]["hash"].to_pylist()]
        return AuditPart(
            own, cited, hashes, opening if own.leaves else None, self._findings, outcomes
        )

    def records(self) -> list[Record]:
        records = layout.to_records(self._table("auctions"))
        self._fill_contents(records)
        if self._findings:
            raise ClearslotError(f"{self._findings[0].row}: {self._findings[0].detail}")
        return records

    def file(self, name: str, schema: pa.Schema) -> pa.Table:
        """A file's table. A missing file has no rows: the leaves show whether it should."""
        if (content := self._folder.read(name)) is None:
            return schema.empty_table()
        try:
            return _conform(
                pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False), schema
            )
        except _UNREADABLE as error:
            self._cannot_read(name, error)
            return schema.empty_table()

    def _table(self, name: str) -> pa.Table:
        return self.file(f"{name}/{layout.file_name(self._number)}", layout.TABLES[name])

    def _fill_contents(self, records: list[Record]) -> list[Version]:
        """Returns the ads' versions that this part ties to the log. Earlier parts tie the rest."""
        contents: dict[tuple[str, int], bytes] = {}
        tied: list[Version] = []
        for ads in self._cited_ads(records):
            names, versions, texts = to_columns(ads.select(["id", "version", "content"]))
            contents.update(zip(zip(names, versions, strict=True), texts, strict=True))
            here = ads.filter(pc.field("part") == self._number).drop_columns("part")
            tied += [Version(*row) for row in to_rows(here)]
        AdLoader(lambda _: contents).fill(records)
        return tied

    def _cited_ads(self, records: list[Record]) -> Iterator[pa.Table]:
        part, number = pc.field("part"), self._number
        wanted = (pc.field("kind") == "ad") & (part >= 0) & (part <= number)
        content = self._folder.read(layout.CITED_ADS)
        try:
            if content is None:
                raise ValueError("there is no such file")
            with pq.ParquetFile(pa.BufferReader(content)) as ads:
                if ads.metadata.num_rows > _FEW_ADS:
                    ids = {name for record in records for name, _ in record.ad_versions()}
                    wanted &= (part == number) | pc.field("id").isin(pa.array(ids, pa.string()))
                for group in range(ads.num_row_groups):
                    table = ads.read_row_group(group, use_threads=False)
                    yield _conform(table, layout.ADS).filter(wanted)
        except _UNREADABLE as error:
            self._cannot_read(layout.CITED_ADS, error)

    def _cannot_read(self, name: str, error: Exception) -> None:
        self._findings.append(Finding(f"file {name}", "archive", f"It cannot be read: {error}"))


def _conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Casts a table to its schema, since another tool may have saved it with other widths."""
    if absent := set(schema.names) - set(table.column_names):
        raise ValueError(f"it has no column {min(absent)}")
    table = table.select(schema.names).cast(schema)
    table.validate(full=True)
    return table


def _check_plain_columns(
    auctions: pa.Table, wins: pa.Table, outcomes: list[list[StoredSlot]]
) -> Iterator[Finding]:
    """Queries rely on the columns that spell an outcome out, and no leaf covers those."""
    expected = layout.with_plain_columns(auctions, outcomes)
    for stored, due in zip((auctions, wins), expected, strict=True):
        if not stored.equals(due):
            has, needs = Counter(to_rows(stored)), Counter(to_rows(due))
            for name in sorted({str(row[0]) for row in (has - needs) + (needs - has)}):
                detail = "The archive's plain columns for it, or its wins, differ from its outcome."
                yield Finding(f"auction {name}", "archive", detail)
