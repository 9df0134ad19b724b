"""The words of an explanation."""

import re
from collections.abc import Sequence

from app.core.money import UNITS, amount
from clearslot.wire.auctions import SlotResult
from clearslot.wire.audits import Link
from engine.ads import NearMiss

# Finds the amounts in these sentences by the words around them, since a name may be a number too.
AMOUNT = re.compile(
    r"(?:(?<= at )|(?<= of )|(?<= than )|(?<= at most ))([0-9]{1,30}\.[0-9]{2,6})"
    r"(?= per (?:click|thousand)|\.$|\. It )"
)

NOT_IN_THE_RUNNING = {
    "ineligible": "It bid on no slot: on each, it has no value or curve, or no click rate.",
    "below_floor": "The most that it would pay is under its floor on every slot that it bid on.",
}


def about_slot(slot: SlotResult, chain: Sequence[Link]) -> str:
    price, setter = f"{amount(slot.price_cpm)} {UNITS['cpm']}", chain[0].set_by
    if slot.winner is None:
        return "It is unsold: no advertiser left without a slot would pay its floor."
    if setter is None:
        floor = f"{amount(slot.winner.price)} {UNITS[slot.winner.pricing]}"
        return f"It sold at the winner's floor of {floor}, since no other bid pushed it higher."
    if len(chain) == 1:
        return f"At any less than {price}, {setter}, who won nothing, would want it."
    return f"At any less than {price}, {setter} would rather have it than {chain[1].slot}."


def about_winner(slot: SlotResult, *, passed_over: bool) -> str:
    assert slot.winner is not None
    sale = f"{slot.id} at {amount(slot.winner.price)} {UNITS[slot.winner.pricing]}"
    if passed_over:
        return f"Its advertiser won {sale} with {slot.winner.ad}, which gains it no less."
    return f"It won {sale}, the best deal on its menu."


def about_loser(
    pricing: str, miss: NearMiss, slot: SlotResult, sets: Sequence[str], *, tied: bool
) -> str:
    """`sets` are the slots whose price it holds up."""
    offer = f"{amount(miss.menu_price)} {UNITS[pricing]}"
    if tied and miss.at_cap:
        cap = f"{amount(miss.most)} {UNITS[pricing]}"
        return f"It met another bid at its cap of {cap} on {slot.id}, and lost the lottery."
    if tied:
        return f"It would just break even on {slot.id} at {offer}, and lost the tie."
    closest = (
        f"It came closest on {slot.id}, which was on offer to it at {offer}, "
        f"but it would pay at most {amount(miss.most)}."
    )
    if not sets:
        return closest
    return (
        f"{closest} It sets the price of {sets[0]}: the winner only had to beat it. "
        "To win, it would have to beat the most that a winner would pay, "
        "so its menu is dearer than that price."
    )


def about_budget(pricing: str, pace: float, cap: float | None) -> str:
    """What a campaign did to a bid, to follow the reason why it lost."""
    paced = f" Its campaign's pace had it bid {100 * pace:.4g}% of its value." if pace < 1 else ""
    if cap is None:
        return paced
    return f"{paced} What was left of its budget capped it at {amount(cap)} {UNITS[pricing]}."
