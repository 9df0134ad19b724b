"""Answers to "what if", from stored auctions."""

from typing import Annotated

from msgspec import Struct

from clearslot.wire.fields import Pricing, about


class FloorPoint(Struct):
    """What the auctions would have given with one floor on every slot."""

    floor: Annotated[float | None, about("`null` for the floors that the auctions really had.")]
    revenue: Annotated[float, about("Expected revenue per thousand auctions.")]
    fill: Annotated[float, about("The share of slots sold, from 0 to 1.")]
    gain: Annotated[
        float, about("What winners' slots were worth to them, less charges, per thousand auctions.")
    ]


class FloorCurve(Struct):
    """Revenue against the floor. Half of the sample chose `best`. The rest gave the figures."""

    currency: Annotated[str | None, about("`null` if none was asked for and none was found.")]
    pricing: Annotated[Pricing, about("`cpc` if `floor_cpc` was varied, `cpm` if `floor_cpm`.")]
    chosen_on: Annotated[int, about("How many auctions chose the best floor.")]
    reported_on: Annotated[int, about("How many other auctions the figures come from.")]
    left_out: Annotated[int, about("Sampled auctions that were damaged, or too large to try.")]
    other_currencies: Annotated[list[str], about("Also seen in the period, and not counted.")]
    points: Annotated[list[FloorPoint], about("By rising floor. Empty with under two auctions.")]
    as_run: Annotated[FloorPoint | None, about("With the floors that the auctions really had.")]
    best: Annotated[FloorPoint | None, about("One of `points`, though not always their highest.")]
    margin: Annotated[
        float | None, about("Two standard errors of the revenue at `best` less that of `as_run`.")
    ]
    note: Annotated[str, about("The sample and what was held fixed, in plain words.")]


class LandscapePoint(Struct):
    """What an ad would have got with one value, in total over the auctions counted."""

    value: Annotated[float, about("In the ad's unit.")]
    wins: Annotated[int, about("Auctions in which it would have won a slot.")]
    clicks: Annotated[float, about("Expected from those wins, by your click rates.")]
    spend: Annotated[float, about("Expected from those wins, in the campaign's currency.")]


class Landscape(Struct):
    """What an ad would have won and spent with other values, all else as it was."""

    ad: Annotated[str, about("The ad's id.")]
    pricing: Annotated[Pricing, about("The unit of its values.")]
    currency: Annotated[str, about("Its campaign's.")]
    value: Annotated[
        float,
        about("Its value now. For a curve, where utility reaches zero. By slot, the highest."),
    ]
    searched: Annotated[int, about("How many of the period's latest auctions were looked at.")]
    auctions: Annotated[int, about("How many of those it took part in, and `points` count.")]
    excluded: Annotated[
        dict[str, int], about("How often it was a candidate and is not counted, by reason.")
    ]
    points: Annotated[
        list[LandscapePoint],
        about("By rising value, `value` among them. Empty if there is too little to go on."),
    ]
    note: Annotated[str, about("What was found and what was held fixed, in plain words.")]


class Diagnosis(Struct):
    """Whether an ad would show for a search right now, and if not, why."""

    ad: Annotated[str, about("The ad's id.")]
    placement: Annotated[str, about("The placement's id.")]
    reason: Annotated[
        str,
        about("`wins`, `not_targeted`, `under_floor`, `outbid`, `passed_over`, or an exclusion."),
    ]
    detail: Annotated[str, about("A sentence that names the keyword, floor or budget at fault.")]
    ctr: Annotated[float, about("The learned click rate that was used, at a position factor of 1.")]
    winning_value: Annotated[
        float | None,
        about("The least value with which it would win a slot. `null` if no value would."),
    ]
