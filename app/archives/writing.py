"""Writes an archive from one snapshot of a database, a part at a time.

It holds one part in memory, and a balance for each campaign and day. `manifest.json` is written
last, so a folder without it is an interrupted archive. The tests write only to folders, and read S3
from a mock.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from msgspec import structs

from app.archives import layout
from app.archives.folder import Folder
from app.archives.layout import Manifest, pa, pq, to_table
from app.audit.models import AuditPart
from app.audit.snapshot import Snapshot
from app.core import clock
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.sealed_log import merkle
from app.sealed_log.signing import CheckpointSigner

# The hashes of so many leaves on each side of the range go in, to check checkpoints of that time.
_NEARBY_LEAVES = 2**15
_ADS_AT_ONCE = 20_000


def require_empty(folder: Folder) -> None:
    """Refuses a folder that has anything in it, so that no archive is overwritten."""
    if names := folder.names():
        what = "has an archive" if layout.MANIFEST in names else "is not empty"
        raise ClearslotError(f"{folder} {what}. Name a new folder, or delete this one.")


def write_archive(
    folder: Folder, snapshot: Snapshot, settings: Settings, advance: Callable[[int], object]
) -> Counter[str]:
    """Writes an archive, and returns how many rows each table got.

    `advance` is called with each part's number of leaves.
    """
    note = CheckpointSigner(settings.signing_key_file).write(snapshot.checkpoint)
    counts: Counter[str] = Counter()
    for table, schema in layout.TABLES.items():  # so that a query finds a file, even of no rows
        folder.make(table)
        _write(folder, f"{table}/{layout.file_name(0)}", schema.empty_table())
    parts = 0
    with folder.create(layout.CITED_ADS) as file, _writer(file, layout.ADS) as ads_file:
        ads: list[tuple[Any, ...]] = []
        for part in snapshot.parts(sealed_only=True):
            if part.findings:
                raise ClearslotError(
                    f"The key of {part.findings[0].row} is damaged. Run `clearslot audit`."
                )
            ads += [(*version, parts) for version in part.cited.versions if version.kind == "ad"]
            if len(ads) >= _ADS_AT_ONCE:
                ads_file.write_table(to_table(ads, layout.ADS))
                ads = []
            for table, rows in _tables(part):
                counts[table] += len(rows)
                if len(rows):
                    _write(folder, f"{table}/{layout.file_name(parts)}", rows)
            parts += 1
            advance(len(part.own.leaves))
        ads_file.write_table(to_table(ads, layout.ADS))
    _write(folder, layout.NEARBY_HASHES, _nearby_hashes(snapshot))
    for name in layout.TABLES:
        folder.sync(name)
    manifest = Manifest(
        layout.FORMAT,
        clock.to_text(clock.now()),
        note,
        *snapshot.period,
        snapshot.leaf_range.start,
        snapshot.leaf_range.stop,
        parts,
        settings.event_window_days,
    )
    folder.publish(layout.MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")
    return counts


def _tables(part: AuditPart) -> Iterator[tuple[str, pa.Table]]:
    """The part's file of each table. The ads that it cites go in one file for all parts."""
    yield from layout.to_tables(part.own).items()
    not_ads = [version for version in part.cited.versions if version.kind != "ad"]
    cited = layout.to_tables(structs.replace(part.cited, versions=not_ads))
    yield from ((f"cited_{name}", cited[name]) for name in layout.ROW_TABLES)
    balances = (part.opening_balances or {}).items()
    opening = ((*key, balance.sequence, balance.spent) for key, balance in balances)
    yield "opening_balances", to_table(opening, layout.BALANCES)
    yield "earlier_versions", to_table(part.earlier_versions, layout.VERSIONS)
    yield "hashes", to_table(zip(part.hashes), layout.HASHES)


def _nearby_hashes(snapshot: Snapshot) -> pa.Table:
    """The hashes of the leaves on each side of the range, and of the subtrees between them."""
    start, stop, size = (
        snapshot.leaf_range.start,
        snapshot.leaf_range.stop,
        snapshot.checkpoint.size,
    )
    sides = (max(start - _NEARBY_LEAVES, 0), start), (stop, min(stop + _NEARBY_LEAVES, size))
    near = {
        leaf.index: merkle.hash_leaf(leaf.text)
        for side in sides
        for leaf in snapshot.tree.leaves(*side)
        if leaf.index is not None
    }
    between = snapshot.tree.hashes([*merkle.gaps(sorted(near), size)])
    return to_table([*near.items(), *((None, node) for node in between)], layout.LEAF_HASHES)


def _write(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.create(name) as file, _writer(file, table.schema) as writer:
        writer.write_table(table)


def _writer(file: Any, schema: pa.Schema) -> pq.ParquetWriter:
    plain = [field.name for field in schema if not pa.types.is_large_string(field.type)]
    return pq.ParquetWriter(
        file, schema, compression="zstd", use_dictionary=plain, write_statistics=plain
    )
