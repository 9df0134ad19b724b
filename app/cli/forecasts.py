"""The subcommand that estimates what other floors would have earned."""

from typing import Annotated, Literal

import typer

from app.cli.common import (
    AsJson,
    DatabaseUrl,
    From,
    To,
    current_database,
    print_json,
    print_table,
    printable,
    read_period,
)
from app.core.errors import ClearslotError
from app.core.money import UNITS, amount
from app.core.text import is_currency
from clearslot.wire.fields import Pricing
from clearslot.wire.forecasts import FloorCurve

commands = typer.Typer()

_PRICING: dict[str | None, Pricing] = {"click": "cpc", "thousand": "cpm"}


@commands.command()
def floors(
    start: From = None,
    end: To = None,
    label: Annotated[
        list[str] | None, typer.Option(metavar="KEY=TEXT", help="Only auctions with this label.")
    ] = None,
    placement: Annotated[str | None, typer.Option(help="Only this placement's auctions.")] = None,
    per: Annotated[
        Literal["click", "thousand"] | None,
        typer.Option(help="The floor's unit. Default: that of most winners."),
    ] = None,
    currency: Annotated[str | None, typer.Option(help="Default: the commonest.")] = None,
    as_json: AsJson = False,
    database_url: DatabaseUrl = None,
) -> None:
    """Try other floors on a sample of the stored auctions, and find the one that earns most."""
    from app.auctions.tables import placement_label
    from app.forecasts.floors import floor_curve
    from app.forecasts.notes import floor_verdict

    if placement and label:
        raise ClearslotError("Give --placement or --label, and not both.")
    period, code = read_period(start, end), _currency(currency)
    wanted = placement_label(placement) if placement else _label(label)
    with current_database(database_url) as database:
        curve = floor_curve(
            database, period, label=wanted, currency=code, pricing=_PRICING.get(per)
        )
    if as_json:
        print_json(curve)
        return
    if curve.points:
        _print_points(curve)
    print(printable(floor_verdict(curve)), printable(curve.note), sep="\n")
    if curve.other_currencies:
        print("To see another currency, give it as --currency.")


def _label(given: list[str] | None) -> tuple[str, str] | None:
    if not given:
        return None
    key, equals, text = given[0].partition("=")
    if not equals or len(given) > 1:
        raise ClearslotError("Give --label once, as KEY=TEXT. For example: --label query=tent")
    return key, text


def _currency(given: str | None) -> str | None:
    if given is not None and not is_currency(given):
        raise ClearslotError("--currency takes three letters, such as USD.")
    return given and given.upper()


def _print_points(curve: FloorCurve) -> None:
    rows = [
        (
            "as run" if point.floor is None else amount(point.floor),
            *(f"{point.revenue:,.2f}", f"{point.fill:.1%}", f"{point.gain:,.2f}"),
            "best" if point is curve.best else "",
        )
        for point in (curve.as_run, *curve.points)
        if point
    ]
    floor = f">Floor {UNITS[curve.pricing]}"
    print_table((floor, ">Revenue", ">Slots filled", ">Advertisers' gain", ""), rows)
    print(printable(f"Revenue and gain are in {curve.currency} per thousand auctions."), end="\n\n")
