"""Loads every compiled kernel, so that no request waits for one. The first run compiles them."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np
from numba.core import event
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

from app.auctions.ad_cache import eligible_among
from app.auctions.ad_table import AdTable, pack_ad
from app.auctions.clearing import clear_new
from app.auctions.examples import AUCTIONS, MIXED
from app.auctions.participants import participants_of
from app.auctions.request import read_request
from app.auctions.search import search_of
from app.campaigns.models import AdContent, version_of
from app.explain.explanation import Analysis
from app.explain.replay import replay
from app.listings.rate_model import WHOLE_PLACEMENT, RateModel
from app.listings.tokenizer import Tokenizer
from app.tracking.public import is_robot
from clearslot.wire.auctions import Auction
from engine.ads import WorkLimit, best_rows


class _CompileCounter(event.Listener):  # type: ignore[misc]
    """Starts a progress display when Numba first compiles, and counts each function on it."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._task = progress, progress.add_task("", total=None)

    def on_start(self, _: Any) -> None:
        self._progress.start()

    def on_end(self, _: Any) -> None:
        self._progress.advance(self._task)


@contextmanager
def compile_progress() -> Iterator[None]:
    """Show on a terminal how compiling is going. If all is cached, nothing is shown."""
    if not (console := Console(stderr=True)).is_terminal:
        yield
        return
    text = "Compiling the solver, once, for about a minute: {task.completed} functions so far"
    columns = SpinnerColumn(), text, TimeElapsedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    try:
        with event.install_listener("numba:compile", _CompileCounter(progress)):
            yield
    finally:
        progress.stop()


def warm_up() -> None:
    """Runs small auctions and a search that between them call every kernel."""
    second_ad = [MIXED["bids"][0] | {"ad": name} for name in "ab"]  # which has kernels of its own
    tiny = {"advertiser": "tiny", "pricing": "cpm", "value": 1e-200}  # and so has this
    auction = MIXED | {"bids": [*second_ad, tiny, *MIXED["bids"][1:]]}
    request = read_request(msgspec.json.encode(auction), None)
    Analysis(participants_of(request), WorkLimit().left).simulation("USD")
    replay(clear_new(request, "USD", WorkLimit()).record, exact=True)
    among_stored = read_request(msgspec.json.encode(AUCTIONS["stored_ads"]["value"]), None)
    eligible_among(among_stored, [None, None], [None, None], "USD", 0)
    _search()
    is_robot(b"")  # which compiles its patterns


def _search() -> None:
    table = AdTable(Tokenizer("none"))
    ad = AdContent("ad", 1, "campaign", "acme", "cpc", value=1.0, keywords=["boots"])
    table["ad"] = pack_ad(version_of(ad, 0).content, table.tokenizer)
    rows = table.columns.rows
    found, _ = table.index.find(search_of(Auction(query="boots"), table.tokenizer), np.arange(0))
    table.index.repeated_bids(rows["listing"][found], np.zeros((1, 1), np.int64))
    (model := RateModel()).add({WHOLE_PLACEMENT: [1.0, 1.0, 1.0]})
    model.rates(rows, found, 0.02, 1.0)
    del table["ad"]
    mixed = read_request(msgspec.json.encode(MIXED), None)
    best_rows(mixed.slots, mixed.bids, 0, WorkLimit(), 0, 1)


def quiet_collector() -> None:
    gc.set_threshold(50_000)  # a request makes thousands of lists, and no cycles
    gc.freeze()  # or each full collection would walk all of Numba and stall a request


if __name__ == "__main__":
    with compile_progress():
        warm_up()
