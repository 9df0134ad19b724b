"""Path and query parameters that several routes take."""

from typing import Annotated, get_origin

from fastapi import Depends, Path, Query, Request
from fastapi.dependencies.models import Dependant

from app.core.clock import Period
from app.core.errors import InvalidError
from app.core.text import child, has_control, quote, suggest

_TIME = "An ISO 8601 date or time, in UTC unless it says otherwise."


async def _period(
    start: Annotated[str | None, Query(alias="from", description=f"{_TIME} Included.")] = None,
    end: Annotated[str | None, Query(alias="to", description=f"{_TIME} Excluded.")] = None,
) -> Period:
    return Period.read(start, end)


InPeriod = Annotated[Period, Depends(_period)]
Id = Annotated[str, Path(alias="id", description="Up to 128 letters, digits and `._:-`.")]
Limit = Annotated[int, Query(ge=1, le=1000, description="Items on a page.")]
Cursor = Annotated[str | None, Query(description="The last page's `next_cursor`.")]
AuctionId = Annotated[str, Path(alias="id", description="The auction's id.")]


async def refuse_stray_query(request: Request) -> None:
    """FastAPI ignores what it does not know, so a misspelt filter would select everything."""
    if not request.scope["query_string"]:
        return
    route = request.scope.get("route")  # a direct route has none, and takes no query
    known = _query_types(route.dependant) if route else {}
    for name in request.query_params:
        if name not in known:
            advice = suggest(name, known) if known else "This route takes none."
            raise InvalidError.at(child("", name), f"Unknown parameter {quote(name)}. {advice}")
        if len(request.query_params.getlist(name)) > 1 and get_origin(known[name]) is not list:
            raise InvalidError.at(f"/{name}", "This parameter is repeated. Give it once.")


KNOWN_QUERY = Depends(refuse_stray_query)


def _query_types(dependant: Dependant) -> dict[str, object]:
    inherited = (pair for inner in dependant.dependencies for pair in _query_types(inner).items())
    return dict(inherited) | {f.alias: f.field_info.annotation for f in dependant.query_params}


def advertiser_filter(name: str | None, pointer: str) -> str | None:
    if name and has_control(name):
        raise InvalidError.at(pointer, "An advertiser's name has no control characters.")
    return name or None
