"""The kinds of field that several bodies have."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta

LARGEST_AMOUNT = 1_000_000_000
LONGEST_NAME = 200
ID_PATTERN = "[A-Za-z0-9][A-Za-z0-9._:-]{0,127}"
CURRENCY_PATTERN = "[A-Za-z]{3}"


def about(description: str) -> Meta:
    return Meta(description=description)


# Documents that the service requires a field, which has a default only for its place among others.
REQUIRED = Meta(extra_json_schema={"x-required": True})


def matching(pattern: str) -> Meta:
    """Documents a pattern that the service enforces, in better words than a regex."""
    return Meta(extra_json_schema={"pattern": f"^{pattern}$"})


Amount: TypeAlias = Annotated[float, Meta(ge=0, le=LARGEST_AMOUNT)]
Utility: TypeAlias = Annotated[float, Meta(ge=-LARGEST_AMOUNT, le=LARGEST_AMOUNT)]
Rate: TypeAlias = Annotated[
    float, Meta(ge=0, le=1, extra={"too_large": " It is a share: {percent:g}% is {share:g}."})
]
Curve: TypeAlias = list[tuple[Amount, Utility]]
Name: TypeAlias = Annotated[str, Meta(min_length=1, max_length=LONGEST_NAME)] | int
Categories: TypeAlias = Annotated[list[Name], Meta(max_length=50)]
Pricing: TypeAlias = Literal["cpc", "cpm"]
