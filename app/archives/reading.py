"""Reading an archive's parts. Whichever process checks a part reads it for itself."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec

from app.archives import layout
from app.archives.arrow import pa, pc, pq
from app.archives.folder import Folder
from app.archives.layout import Manifest
from app.archives.tables import as_records, as_rows, auctions_and_wins, to_rows
from app.auctions.record import Record
from app.auctions.resolution import needed_versions
from app.audit.parts import Balance, Finding, Part
from app.campaigns.contents import Version
from app.core.errors import ClearslotError

_ROWS = ("leaves", "auctions", "ledger", "versions")
_UNREADABLE = (pa.ArrowException, OSError, ValueError)


def read_manifest(folder: Folder) -> Manifest:
    if (content := folder.read(layout.MANIFEST)) is None:
        raise ClearslotError(
            f"{folder.location} has no {layout.MANIFEST}: it is not an archive, or making it was "
            "interrupted. `clearslot archive FOLDER` makes one."
        )
    try:
        fields = msgspec.json.decode(content.to_pybytes(), type=dict)
        if fields.get("format") != layout.FORMAT:
            raise ClearslotError(
                f"The archive's format, {fields.get('format')!r}, is unknown to this Clearslot."
            )
        return msgspec.convert(fields, Manifest)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise ClearslotError(f"{folder.location}/{layout.MANIFEST} is damaged: {error}.") from None


class PartReader:
    def __init__(self, folder: Folder, number: int) -> None:
        self._folder, self._number = folder, number
        self._findings: list[Finding] = []
        # Dask would otherwise report each row of an archive that one worker cannot see as missing.
        read_manifest(folder)

    def part(self) -> Part:
        tables = {name: self._table(name) for name in layout.TABLES}
        own = as_rows(*(tables[name] for name in _ROWS))
        cited = as_rows(*(tables[f"cited_{name}"] for name in _ROWS))
        cited.versions += self._fill_contents(own.auctions)
        self._findings += _against_outcomes(own.auctions, tables["auctions"], tables["wins"])
        openings = {
            (campaign, period): Balance(sequence or 0, int(spent or 0))
            for campaign, period, sequence, spent in to_rows(tables["opening_balances"])
        }
        hashes = [node or b"" for (node,) in to_rows(tables["hashes"])]
        return Part(own, cited, hashes, openings if own.leaves else None, self._findings)

    def records(self) -> list[Record]:
        records = as_records(self._table("auctions"))
        self._fill_contents(records)
        if self._findings:
            raise ClearslotError(f"{self._findings[0].row}: {self._findings[0].detail}")
        return records

    def file(self, name: str, schema: pa.Schema) -> pa.Table:
        """A file that is not there has no rows, and the leaves will say if it should have."""
        if (content := self._folder.read(name)) is None:
            return schema.empty_table()
        try:
            return _as(pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False), schema)
        except _UNREADABLE as error:
            self._cannot_read(name, error)
            return schema.empty_table()

    def _table(self, name: str) -> pa.Table:
        return self.file(f"{name}/{layout.file_name(self._number)}", layout.TABLES[name])

    def _fill_contents(self, records: list[Record]) -> list[Version]:
        """Returns the ads' versions that this part ties to the log. Earlier parts tie the rest."""
        needs = [*map(needed_versions, records)]
        ids = pa.array(list({name for name, _ in set().union(*needs)}), pa.string())
        rows = [*self._cited_ads(ids)]
        contents = {(row[1], row[2]): row[5] for row in rows}
        for record, pairs in zip(records, needs, strict=True):
            record.contents = tuple(filter(None, map(contents.get, pairs)))
        return [Version(*row[:-1]) for row in rows if row[-1] == self._number]

    def _cited_ads(self, ids: pa.Array) -> Iterator[tuple[Any, ...]]:
        part, number = pc.field("part"), self._number
        wanted = (part == number) | ((part >= 0) & (part < number) & pc.field("id").isin(ids))
        try:
            with self._folder.open(layout.CITED_ADS) as file:
                ads = pq.ParquetFile(file)
                for group in range(ads.num_row_groups):
                    table = _as(ads.read_row_group(group, use_threads=False), layout.ADS)
                    yield from to_rows(table.filter(wanted & (pc.field("kind") == "ad")))
        except _UNREADABLE as error:
            self._cannot_read(layout.CITED_ADS, error)

    def _cannot_read(self, name: str, error: Exception) -> None:
        self._findings.append(Finding(f"file {name}", "archive", f"It cannot be read: {error}"))


def _as(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Another tool may have saved the file again, with other widths for the same values."""
    if absent := set(schema.names) - set(table.column_names):
        raise ValueError(f"it has no column {min(absent)}")
    table = table.select(schema.names).cast(schema)
    table.validate(full=True)
    return table


def _against_outcomes(records: list[Record], *stored: pa.Table) -> Iterator[Finding]:
    """No leaf covers the columns that spell an outcome out, and queries rely on them."""
    for kept, due in zip(stored, auctions_and_wins(records), strict=True):
        if not kept.equals(due):
            has, needs = Counter(to_rows(kept)), Counter(to_rows(due))
            for name in sorted({str(row[0]) for row in (has - needs) + (needs - has)}):
                detail = "The archive's plain columns for it, or its wins, differ from its outcome."
                yield Finding(f"auction {name}", "archive", detail)
