"""An auction's way from bytes to a record, beside decoding those bytes and no more."""

import msgspec

from app.auctions.request import read_request
from app.core.settings import Settings
from benchmarks.measure import bodies, clear_body, side_by_side, table
from clearslot.wire.auctions import Auction


def main() -> None:
    decode, settings, rows = msgspec.json.Decoder(Auction).decode, Settings(), []
    for bids, slots in ((20, 4), (100, 10), (1000, 10)):
        requests = bodies(20, bids, slots)
        stages = {"decode": decode, "read": lambda b: read_request(b, settings), "all": clear_body}
        seconds = side_by_side({name: (stage, requests) for name, stage in stages.items()}, 30)
        ratio = seconds["all"] / seconds["decode"]
        rows.append(
            (f"{bids:,}×{slots}", *(f"{s * 1e6:,.0f}" for s in seconds.values()), f"{ratio:.2f}")
        )
    headings = "Size", "Decoding alone", "With the rules", "To a record", "÷ decoding"
    table("Inline auctions from bytes to a record, in µs", headings, rows)
