"""What the best floor earns on the demo's synthetic traffic, beside GSP with and without its own.

Nothing here is timed, and the demo's clock is fixed, so every run gives the same figures.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlalchemy import func, select

from app.auctions.tables import auctions
from app.billing.tables import ledger
from app.core.clock import Period, from_text
from app.core.money import NANOS
from app.core.settings import Settings
from app.forecasts.floors import floor_curve
from app.service.demo import FLOOR, fill
from app.storage.database import Database
from benchmarks.measure import scratch_folder, table
from clearslot.wire.forecasts import FloorCurve, FloorPoint
from engine.ads import Clearing, Sale, WorkLimit, outcome_under

AUCTIONS = 12_000
_NOW = from_text("2026-06-01T18:00:00Z")


def main() -> None:
    with _demo(FLOOR) as database:
        ours, theirs = floor_curve(database, Period()), floor_curve(database, Period(), sell=_gsp)
        runs = [(FLOOR, *_takings(database))]
    rows = [*_rows("Clearslot", ours, ours.as_run), *_rows("GSP", theirs, ours.as_run)]
    headings = "Mechanism", "Floor per click", "Revenue", "Change", "Filled", "Advertisers' gain"
    title = f"Per thousand auctions, on the {ours.reported_on} that did not choose the floor"
    table(title, headings, rows)
    print(f"\nTwo standard errors of the best floor's change in revenue: {ours.margin:.2f}")

    with _demo(ours.best.floor) as database:
        runs.append((ours.best.floor, *_takings(database)))
    cells = [[f"{figure:.2f}" for figure in run] for run in runs]
    headings = "Floor per click", "Expected revenue", "Billed"
    table(f"All {AUCTIONS:,} auctions run again, with budgets and pacing at work", headings, cells)


@contextmanager
def _demo(floor: float) -> Iterator[Database]:
    with scratch_folder() as folder:
        settings = Settings.load(database_url=f"sqlite:///{folder / 'demo.db'}")
        fill(settings, AUCTIONS, _NOW, floor)
        with Database(settings) as database:
            yield database


def _gsp(clearing: Clearing) -> Sequence[Sale]:
    return outcome_under("gsp", clearing, WorkLimit()).sales


def _rows(name: str, curve: FloorCurve, base: FloorPoint) -> Iterator[tuple[str, ...]]:
    for point in (curve.as_run, curve.best):
        floor = f"{FLOOR:.2f}, as run" if point.floor is None else f"{point.floor:.2f}, its best"
        change = "–" if point is base else f"{point.revenue / base.revenue - 1:+.1%}"
        yield name, floor, f"{point.revenue:.2f}", change, f"{point.fill:.1%}", f"{point.gain:.2f}"


def _takings(database: Database) -> tuple[float, float]:
    expected = database.read(lambda c: c.scalar(select(func.sum(auctions.c.revenue_cpm))))
    billed = database.read(lambda c: c.scalar(select(func.sum(ledger.c.amount_nanos))))
    return expected / 1000, billed / NANOS
