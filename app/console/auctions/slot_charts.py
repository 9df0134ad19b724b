"""Each slot's leading bids as curves over its score, which is quality × expected revenue."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar
from zlib import crc32

from app.console.charts import Line, Marker, Plot, plot
from app.console.figures import short
from app.explain.explanation import Analysis
from engine.ads import curve_points, highest_bids

Key = TypeVar("Key")

_CURVES = 5
_COLOURS = 10
_DASHES = 6


def is_weighted(analysis: Analysis) -> bool:
    """Whether a quality sets scores apart from prices."""
    return any(bid.quality != 1 for bid in analysis.bids)


def slot_charts(analysis: Analysis) -> list[Plot]:
    """An advertiser has one colour in all of them, and each of its ads one dash."""
    entrants = [bid.source for bid in analysis.bids]
    leading = [_leading(analysis, slot) for slot in range(len(analysis.slots))]
    names = [[entrants[row].name for row in rows] for rows in leading]
    colours = _told_apart(names, _COLOURS, lambda name: crc32(name.encode()))
    dashes = _told_apart(leading, _DASHES, lambda _: 0)
    weighted = is_weighted(analysis)
    across = "Score: quality × price per thousand" if weighted else "Price per thousand impressions"

    def chart(slot: int) -> Plot:
        sale = analysis.sales[slot]
        lines = [
            Line(
                curve_points(analysis.clearing, row, slot),
                entrants[row].name,
                _note(analysis, row, slot),
                f"c{colours[entrants[row].name]} d{dashes[row]}" + " heavy" * (row == sale.bid),
            )
            for row in leading[slot]
        ]
        markers = _markers(analysis, slot, weighted)
        dot = None if sale.bid is None else (markers[-1].x, sale.utility)
        return plot(lines, (across, "Gain"), markers, dot)

    return list(map(chart, range(len(leading))))


def _leading(analysis: Analysis, slot: int) -> list[int]:
    """The winner, the bid that sets its price, and the next highest."""
    first = analysis.sales[slot].bid, analysis.explainer.chain(slot)[0][1]
    rows = dict.fromkeys((*first, *highest_bids(analysis.clearing, slot, _CURVES)))
    return [row for row in rows if row is not None][:_CURVES]


def _note(analysis: Analysis, row: int, slot: int) -> str:
    held, ad = analysis.explainer.slot_of(row), analysis.bids[row].source.ad
    roles = []
    if analysis.outcomes[row] == "passed_over":
        roles.append("passed over")
    elif held is not None:
        roles.append("wins" if held == slot else f"has {analysis.slots[held].id}")
    if row == analysis.explainer.chain(slot)[0][1]:
        roles.append("sets the price")
    return " ".join(filter(None, [ad and f"({ad[:60]})", ", ".join(roles)]))


def _markers(analysis: Analysis, slot: int, weighted: bool) -> list[Marker]:
    """The last is the sale. A floor is a score only for one bid, so it is the winner's."""
    sale, terms = analysis.sales[slot], analysis.participants.request.slots[slot]
    if sale.bid is None:
        shown = terms.floor and not weighted
        return [Marker(terms.floor, f"Floor {short(terms.floor)}", strong=False)] if shown else []
    quality, word = analysis.bids[sale.bid].quality, "Score" if weighted else "Price"
    # Not `sale.score`: a winner pays its own floor however far below it the market stops.
    paid = quality * sale.revenue_cpm
    if analysis.explainer.chain(slot)[0][1] is None:
        return [Marker(paid, f"{word} at floor {short(paid)}")]
    floor = quality * _floor_of(analysis, sale.bid, slot)
    below = [Marker(floor, f"Floor {short(floor)}", strong=False)] if 0 < floor < paid else []
    return [*below, Marker(paid, f"{word} {short(paid)}")]


def _floor_of(analysis: Analysis, row: int, slot: int) -> float:
    """The winner's, per thousand impressions."""
    bid, terms = analysis.bids[row].stated_bid(), analysis.participants.request.slots[slot]
    if bid.pricing == "cpm":
        return max(terms.floor, bid.min_price or 0)
    per_click = max(terms.floor_cpc or 0, bid.min_price or 0)
    return max(terms.floor, 1000 * (analysis.sales[slot].ctr or 0) * per_click)


def _told_apart(
    charts: Sequence[Sequence[Key]], count: int, preferred: Callable[[Key], int]
) -> dict[Key, int]:
    """One of `count` styles for each key: unlike those in its charts, and else the least used."""
    styles: dict[Key, int] = {}
    for key in dict.fromkeys(key for chart in charts for key in chart):
        near = Counter(styles.get(other) for chart in charts if key in chart for other in chart)
        used = Counter(styles.values())
        choices = [(preferred(key) + step) % count for step in range(count)]
        styles[key] = min(choices, key=lambda style: (near[style], used[style]))
    return styles
