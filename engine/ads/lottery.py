"""The lottery that settles ties. A buyer's ticket is the SHA-256 of `{seed}:{buyer's name}`."""

from collections.abc import Iterable, Sequence
from hashlib import sha256

import numpy as np

from engine.kernel.edges import Array
from engine.solver import Lottery


def lottery(buyers: Sequence[str], seed: int) -> Lottery:
    """Serves the lowest ticket first."""

    def ticket(buyer: int) -> bytes:
        return sha256(f"{seed}:{buyers[buyer]}".encode()).digest()

    def draw(tied: Array) -> Array:
        return np.array(sorted(tied.tolist(), key=ticket), np.int64)

    return draw


def ticket_heads(buyers: Iterable[str], seed: int) -> Array:
    """The first four bytes of each ticket, as a number."""
    tickets = b"".join([sha256(f"{seed}:{buyer}".encode()).digest() for buyer in buyers])
    return np.frombuffer(tickets, ">u4")[::8]
