"""The engine on curves, against SciPy on plain values of the same size."""

from collections.abc import Iterator

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from app.auctions.request import AuctionRequest, read_request
from benchmarks.measure import OUTPUT, bodies, growth, side_by_side, table
from engine import Market, lowest_equilibrium
from engine.ads.market import ENGINE_VERSION, AdMarket
from engine.solver import LinearMarket, WorkLimit, solve
from harness.peers import bare_assignment, expert_vcg, textbook_vcg
from harness.synthetic import Variant

# Bids, slots, and how many different auctions take turns, so that no branch pattern is learnt.
SIZES = ((20, 4, 40), (100, 10, 40), (1000, 10, 20), (1000, 40, 10), (10_000, 40, 3))
PEERS = {"Expert VCG": expert_vcg, "Textbook VCG": textbook_vcg, "Bare assignment": bare_assignment}


def main() -> None:
    variants: tuple[Variant, ...] = ("plain", "ties", "caps")
    results = {(v, f"{n:,}×{m}"): _time(v, n, m, count) for v in variants for n, m, count in SIZES}
    columns = ("Clearslot", *PEERS, "Reduction")
    table(
        "Engine, in µs",
        ("Workload", "Size", *columns, "Clearslot ÷ expert", "Exact fallbacks"),
        (
            (
                *key,
                *(f"{seconds[name] * 1e6:,.0f}" for name in columns),
                f"{seconds['Clearslot'] / seconds['Expert VCG']:.2f}",
                fallbacks,
            )
            for key, (seconds, fallbacks) in results.items()
        ),
    )
    _chart({size: seconds for (v, size), (seconds, _) in results.items() if v == "plain"})
    table("Ten times the bids", ("From", "To", "Time ×", "Memory ×"), _growth())


def _reduced(request: AuctionRequest) -> LinearMarket:
    return AdMarket(request.slots, request.bids, 0, ENGINE_VERSION, screened=False).linear()


def _reduce(request: AuctionRequest) -> Market:
    """The library's view of an auction, which the service has no need to make."""
    linear = _reduced(request)
    return Market(len(linear.edges.curve), linear.edges.floors.tolist(), list, linear)


def _time(variant: Variant, bids: int, slots: int, count: int) -> tuple[dict[str, float], str]:
    requests = [read_request(body, None) for body in bodies(count, bids, slots, variant)]
    linear = [_reduced(request) for request in requests]
    values = [np.ascontiguousarray(market.edges.break_even.T) for market in linear]
    contenders = {"Clearslot": (lowest_equilibrium, list(map(_reduce, requests)))}
    contenders |= {name: (peer, values) for name, peer in PEERS.items() if peer is not textbook_vcg}
    seconds = side_by_side(contenders, rounds=60)
    # These two apart, since they would sweep the caches between the others' turns.
    slow = {"Textbook VCG": (textbook_vcg, values), "Reduction": (_reduce, requests)}
    fallbacks = sum(solve(market, WorkLimit()).exact for market in linear)
    return seconds | side_by_side(slow, rounds=5), f"{fallbacks} of {count}"


def _growth() -> Iterator[tuple[str, ...]]:
    for bids, slots in ((100, 10), (1000, 10), (1000, 40)):
        ratios = growth(bodies(10, bids, slots), bodies(3, 10 * bids, slots))
        yield f"{bids:,}×{slots}", f"{10 * bids:,}×{slots}", *(f"{r:.1f}" for r in ratios)


def _chart(seconds_by_size: dict[str, dict[str, float]]) -> None:
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    styles = {
        "Textbook VCG": {"color": "#96419c", "linestyle": "-.", "marker": "^"},
        "Expert VCG": {"color": "#c2540a", "linestyle": "--", "marker": "s"},
        "Clearslot": {"color": "#1a56b8", "linewidth": 2.5, "marker": "o"},
        "Bare assignment": {"color": "#6b7684", "linestyle": ":", "marker": "x"},
    }
    for name, style in styles.items():
        times = [seconds[name] * 1e6 for seconds in seconds_by_size.values()]
        label = f"{name} ({'curves, checked' if name == 'Clearslot' else 'plain values'})"
        axes.plot(list(seconds_by_size), times, label=label, **style)
    axes.set(yscale="log", xlabel="Bids × slots", ylabel="Microseconds (lower is faster)")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(axis="y", color="#e7ebef")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    OUTPUT.mkdir(exist_ok=True)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "clearslot"}):
        figure.savefig(OUTPUT / "speed.svg", metadata={"Date": None, "Creator": None})
