"""Writes the sentences that say what a forecast found, and what it rests on."""

from app.core.money import UNITS, amount
from clearslot.wire.forecasts import FloorCurve, Landscape

FEW_AUCTIONS = 20


def floor_verdict(curve: FloorCurve) -> str:
    """Say in a sentence or two which floor is best, and how much more it earns."""
    best, as_run = curve.best, curve.as_run
    if best is None or best.floor is None or as_run is None:
        return "There is too little traffic to choose a floor."
    floor = f"{amount(best.floor)} {curve.currency} {UNITS[curve.pricing]}"
    change = best.revenue - as_run.revenue
    if change <= 0:
        return f"The best single floor, {floor}, earns no more than the floors that you had."
    more = f"{change / as_run.revenue:.1%}" if as_run.revenue else f"{amount(change)} per thousand"
    sure = curve.margin is not None and change > curve.margin
    doubt = "" if sure else " In a sample of this size, that could be chance."
    return f"The best floor is {floor}. It earns {more} more than the floors that you had.{doubt}"


def floor_note(curve: FloorCurve) -> str:
    """Say what sample a floor curve rests on, and what it holds fixed."""
    size = curve.chosen_on + curve.reported_on
    if curve.points:
        parts = [
            f"From a sample of {_auctions(size)} in {curve.currency}: {curve.chosen_on:,} chose "
            f"the best floor, and the figures come from the other {curve.reported_on:,}.",
            "That is too few to rely on." * (curve.reported_on < FEW_AUCTIONS),
            "Bids and paces are held fixed. A campaign that already spends its whole budget cannot "
            "pay more, so expect less where budgets bind.",
        ]
    else:
        where = f" in {curve.currency}" if curve.currency else ""
        parts = [f"Found {_auctions(size)}{where} to try floors on. It takes at least two."]
    if curve.left_out:
        parts.append(f"Left out {_auctions(curve.left_out)} as damaged, or too large to try.")
    if curve.other_currencies:
        parts.append(f"Auctions in {', '.join(curve.other_currencies)} are not counted.")
    return " ".join(filter(None, parts))


def landscape_note(landscape: Landscape, *, hide_prices: bool) -> str:
    """Say which auctions a landscape rests on, and what it holds fixed."""
    searched, count = landscape.searched, landscape.auctions
    if not searched:
        return "No auction is stored for this period, so there is nothing to estimate from."
    parts = [f"This ad took part in {f'{count:,}' if count else 'none'} of the period's latest "]
    parts[0] += f"{_auctions(searched)}."
    if landscape.excluded:
        reasons = (f"{why.replace('_', ' ')}: {n:,}" for why, n in landscape.excluded.items())
        more = sum(landscape.excluded.values())
        parts.append(f"It was a candidate in {more:,} that do not count ({', '.join(reasons)}).")
    if not count:
        parts.append("There is nothing to estimate from. Try a period in which it was serving.")
    elif not landscape.points:
        parts.append(
            f"That is too few: with under {FEW_AUCTIONS}, the figures would give away other "
            "advertisers' bids, so they need the audit role."
        )
    else:
        parts += [
            "That is too few to rely on." * (count < FEW_AUCTIONS),
            "The figures are totals over the auctions that it took part in. Other bids, caps and "
            "paces are held fixed, and spend does not stop at the budget.",
            "Spend is rounded to two digits." * hide_prices,
        ]
    return " ".join(filter(None, parts))


def _auctions(count: int) -> str:
    return f"{count:,} auction{'' if count == 1 else 's'}"
