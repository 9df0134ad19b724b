"""Writing an archive from one snapshot of a database, a part at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from app.archives import layout
from app.archives.folder import Folder
from app.archives.layout import Manifest, from_rows, pa, pq, to_table
from app.audit.models import Part, Rows
from app.audit.snapshot import Snapshot
from app.core import clock
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.sealed_log import merkle
from app.sealed_log.signing import CheckpointSigner

_MARGIN = 2**15  # leaves on each side whose hashes go in, for checkpoints kept around that time
_ADS_AT_ONCE = 20_000


def require_empty(folder: Folder) -> None:
    if names := folder.names():
        what = "has an archive" if layout.MANIFEST in names else "is not empty"
        raise ClearslotError(f"{folder.location} {what}. Name a new folder, or delete this one.")


def write_archive(
    folder: Folder, snapshot: Snapshot, settings: Settings, advance: Callable[[int], object]
) -> Counter[str]:
    """Returns how many rows each table got. `advance` is told of the leaves that are done."""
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
    _write(folder, layout.MARGINS, _margins(snapshot))
    for name in (layout.CITED_ADS, *layout.TABLES):
        folder.sync(name)
    manifest = Manifest(
        layout.FORMAT,
        clock.to_text(clock.now()),
        note,
        *snapshot.period,
        snapshot.span.start,
        snapshot.span.stop,
        parts,
        settings.event_window_days,
    )
    folder.publish(layout.MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")
    return counts


def _tables(part: Part) -> Iterator[tuple[str, pa.Table]]:
    cited = part.cited
    campaigns = [version for version in cited.versions if version.kind != "ad"]
    yield from from_rows(part.own).items()
    for table, rows in from_rows(
        Rows(cited.leaves, cited.auctions, cited.entries, campaigns)
    ).items():
        if table != "wins":
            yield f"cited_{table}", rows
    openings = ((*key, *balance) for key, balance in (part.openings or {}).items())
    yield "opening_balances", to_table(openings, layout.BALANCES)
    yield "hashes", to_table(zip(part.hashes), layout.HASHES)


def _margins(snapshot: Snapshot) -> pa.Table:
    span, size = snapshot.span, snapshot.checkpoint.size
    sides = (max(span.start - _MARGIN, 0), span.start), (span.stop, min(span.stop + _MARGIN, size))
    near = {
        leaf.place: merkle.hash_leaf(leaf.text)
        for side in sides
        for leaf in snapshot.tree.leaves(*side)
        if leaf.place is not None
    }
    between = snapshot.tree.hashes([*merkle.gaps(sorted(near), size)])
    return to_table([*near.items(), *((None, node) for node in between)], layout.MARGIN_HASHES)


def _write(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.create(name) as file, _writer(file, table.schema) as writer:
        writer.write_table(table)
    folder.sync(name)


def _writer(file: Any, schema: pa.Schema) -> pq.ParquetWriter:
    plain = [field.name for field in schema if not pa.types.is_large_string(field.type)]
    return pq.ParquetWriter(
        file, schema, compression="zstd", use_dictionary=plain, write_statistics=plain
    )
