"""An error as the service answers it."""

from typing import Annotated

from msgspec import Meta, Struct

MOST_FAULTS = 20


class Fault(Struct):
    """One thing wrong with a request."""

    pointer: Annotated[
        str, Meta(description="A JSON Pointer into the body, or `/` and a query parameter's name.")
    ]
    detail: Annotated[str, Meta(description="The cause and the cure.")]


class Problem(Struct):
    """An error, as RFC 9457 lays it out."""

    type: str
    title: str
    status: int
    detail: str
    errors: Annotated[
        list[Fault], Meta(description=f"At most {MOST_FAULTS} of them, or 1,000 for an import.")
    ]
