"""What the list of auctions is narrowed to."""

from typing import Annotated, NamedTuple

from fastapi import Depends, Query

from app.core.clock import Period
from app.core.errors import InvalidError
from app.core.text import is_id
from app.web.parameters import InPeriod, advertiser_filter


class Search(NamedTuple):
    period: Period
    id_prefix: str
    winner: str | None
    label: tuple[str, str] | None

    @property
    def is_narrowed(self) -> bool:
        """By more than time."""
        return bool(self.id_prefix or self.winner or self.label)


async def _label(label: str = "", text: str = "") -> tuple[str, str] | None:
    if text and not label:
        raise InvalidError.at("/label", "Give the label’s name too, such as query.")
    return (label, text) if label else None


Labelled = Annotated[tuple[str, str] | None, Depends(_label)]


async def _search(
    period: InPeriod,
    label: Labelled,
    prefix: Annotated[str, Query(alias="id")] = "",
    winner: str | None = None,
) -> Search:
    if (prefix := prefix.strip()) and not is_id(prefix):
        raise InvalidError.at("/id", "An auction's id has only letters, digits and ._:- in it.")
    return Search(period, prefix, advertiser_filter(winner, "/winner"), label)


Searched = Annotated[Search, Depends(_search)]
