"""What the library's solvers return."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from engine.kernel.edges import NONE, Array
from engine.rational import Number, Scalar, fraction

Matching: TypeAlias = tuple[int | None, ...]


@dataclass(frozen=True, slots=True)
class Equilibrium:
    """A competitive equilibrium (Definition 1), in fractions if it is exact and else in floats.

    Attributes:
        prices: By good. An unsold good has its floor.
        utilities: By buyer.
        matching: Each buyer's good, or `None`.
    """

    prices: tuple[Number, ...]
    utilities: tuple[Number, ...]
    matching: Matching


def numbers(scalars: Iterable[Scalar], *, exact: bool) -> tuple[Number, ...]:
    return tuple(map(fraction, scalars)) if exact else tuple(map(float, scalars))


def matching_of(owner: Array, buyers: int) -> Matching:
    held: list[int | None] = [None] * buyers
    for good, buyer in enumerate(owner.tolist()):
        if buyer != NONE:
            held[buyer] = good
    return tuple(held)
