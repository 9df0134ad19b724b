"""Tokens: URL-safe text that stands for one win, and is the right to report events of it.

A token is a signature, the auction's time, its id and the slot's id, in Base64. It has the time
because a pruned auction's id may be used again.
"""

import hmac
from base64 import urlsafe_b64decode, urlsafe_b64encode
from hashlib import blake2b
from typing import NamedTuple

_SIGNATURE_BYTES, _TIME_BYTES = 16, 8
_LONGEST = 1300  # characters, with the longest ids of an auction and of a slot


class Win(NamedTuple):
    """One slot of one auction."""

    auction_created_at: int
    auction_id: str
    slot: str


def make_token(secret: bytes, created_at: int, auction_id: str, slot: str) -> str:
    """Signs one slot of one auction, as the token that its winner is given."""
    return _signed(secret, created_at.to_bytes(_TIME_BYTES) + f"{auction_id} {slot}".encode())


def read_token(secret: bytes, token: str) -> Win | None:
    """Checks a token's signature, and returns its win. None unless it is exactly as it was made."""
    if len(token) > _LONGEST:
        return None
    try:
        claim = urlsafe_b64decode(token + "==")[_SIGNATURE_BYTES:]
    except ValueError:
        return None
    # The texts are compared, since several of them decode to the same bytes.
    if not hmac.compare_digest(token, _signed(secret, claim)):
        return None
    auction_id, _, slot = claim[_TIME_BYTES:].decode().partition(" ")
    return Win(int.from_bytes(claim[:_TIME_BYTES]), auction_id, slot)


def _signed(secret: bytes, claim: bytes) -> str:
    signature = blake2b(claim, digest_size=_SIGNATURE_BYTES, key=secret).digest()
    return urlsafe_b64encode(signature + claim).rstrip(b"=").decode()
