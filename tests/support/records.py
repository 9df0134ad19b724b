"""Exported auction records, and the edits to them that replay must catch."""

from msgspec.structs import replace

from app.audit import export
from tests.support.auctions import example
from tests.support.clearing import cleared

# What to replace in which part, and a difference that must then be reported.
EDITS = {
    "price": ("outcome", '"price_cpm":56.0', '"price_cpm":57.0', ("top", "price_cpm", 57.0, 56.0)),
    "charge": ("outcome", "1120000", "1120001", ("top", "price_micros", 1120001, 1120000)),
    "winner": ("outcome", '"acme"', '"dune"', ("top", "winner", "dune", "acme")),
    "stranger": ("outcome", '"acme"', '"zeta"', ("top", "winner", "zeta", "acme")),
    "pricing": ("outcome", '"cpc"', '"cpm"', ("top", "pricing", "cpm", "cpc")),
    "bid": ("request", "[45, 32]", "[45, 33]", ("side", "price_cpm", 32.0, 33.0)),
    "garbled outcome": ("outcome", "[{", "{{", (None, "record", None, None)),
    "garbled request": ("request", '"slots"', "slots", (None, "record", None, None)),
}


def forged(record, **changes):
    record = replace(record, **changes)
    return replace(record, digest=record.computed_digest())


def edited(record, edit):
    part, old, new, _ = EDITS[edit]
    assert old.encode() in getattr(record, part)
    return {part: getattr(record, part).replace(old.encode(), new.encode())}


def exported(count):
    labels = {"query": 'größe "}],{[" \\'}
    records = (cleared(example(id=f"a{n}", labels=labels)).record for n in range(count))
    return [*map(export.to_line, records)]
