"""Replay catches every edit, and raises no false alarm."""

import io
import json

import msgspec
import pytest
from msgspec.structs import replace

from app.audit import export
from app.explain.replay import replay
from tests.support.auctions import auction, cpc, cpm, example
from tests.support.clearing import cleared
from tests.support.records import EDITS, edited, exported, forged


def verdict(record, **options):
    return msgspec.to_builtins(replay(record, **options))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("engine", ["1", "0"])
@pytest.mark.parametrize("edit", EDITS)
def test_a_wrong_outcome_is_caught_though_its_digest_was_recomputed(edit, engine, exact):
    record = cleared(example()).record
    result = verdict(forged(record, engine=engine, **edited(record, edit)), exact=exact)
    assert (result["verdict"], result["identical"]) == ("mismatch", False)
    assert result["checks"]["digest"]


def test_a_consistent_equilibrium_that_is_not_the_lowest_is_caught():
    record = cleared(auction(cpm("a", 5), cpm("b", 3))).record
    dearer = cleared(auction(cpm("a", 5), cpm("b", 4))).record.outcome
    result = verdict(forged(record, outcome=dearer, engine="0"), exact=True)
    failed = [name for name, passed in result["checks"].items() if not passed]
    assert failed == ["equilibrium", "prices", "exact"]


def test_another_draw_of_a_tie_is_a_mismatch_only_under_the_same_engine():
    tie = auction(cpm("a", 5), cpm("b", 5))
    record = cleared(tie | {"seed": 0}).record
    others = (cleared(tie | {"seed": seed}).record.outcome for seed in range(1, 20))
    redrawn = next(outcome for outcome in others if outcome != record.outcome)
    same = verdict(forged(record, outcome=redrawn))
    assert (same["verdict"], [d["field"] for d in same["differences"]]) == ("mismatch", ["winner"])
    older = verdict(forged(record, outcome=redrawn, engine="0"), exact=True)
    assert (older["verdict"], older["identical"]) == ("confirmed", False)


def test_a_near_tie_that_floats_settle_another_way_is_confirmed_in_fractions():
    almost_flat = [[0.5, 9.99999999e-07], [2, 9.99999999999999e-101], [463.5262957061044, 0]]
    request = auction(
        {"advertiser": "bidder-0", "pricing": "cpc", "ctr": 0.1, "utility": almost_flat},
        cpc("bidder-1", [0.999999999999999, 999_999_999], ctr=1, max_price=0.999999999999999),
        cpm("bidder-2", 0.999999999999999),
        cpc("bidder-3", [0.9999999999999, 0], ctr=1),
        floors=(0, 0),
        seed=0,
    )
    result = verdict(cleared(request).record, exact=True)
    assert (result["verdict"], result["differences"]) == ("confirmed", [])


def test_a_long_array_is_cut_into_its_records_wherever_a_read_ends():
    lines = exported(1) * 2500
    found = export.read_lines(io.BytesIO(f"[{', '.join(lines)}, 7]".encode()))
    assert [text.strip() for _, text in found] == [*lines, "7"]


def test_a_line_has_a_resolution_and_contents_only_if_its_record_does():
    plain = cleared(example()).record
    assert not {"resolution", "contents"} & json.loads(export.to_line(plain)).keys()
    record = replace(plain, resolution=b'{"a":1}', contents=('{"b":"größe"}'.encode(), b"\xff"))
    line = export.to_line(record)
    assert (line.isascii(), export.from_line(line)) == (True, record)
