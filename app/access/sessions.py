"""Console sign-ins, as signed tokens: any worker can read one, and no cookie holds a key."""

import hmac
from collections.abc import Iterable

from app.access.keys import Key
from app.core import clock

SESSION_SECONDS = 12 * 3600


def issue(key: Key) -> str:
    return _token(key, str(clock.now() + SESSION_SECONDS * clock.SECOND))


def signer(token: str, keys: Iterable[Key]) -> Key | None:
    """The key that signed a token, if the token is still in date."""
    key_id, _, rest = token.partition(".")
    expiry = rest.partition(".")[0]
    for key in keys:
        if key.id == key_id and token.isascii() and hmac.compare_digest(token, _token(key, expiry)):
            return key if clock.now() < int(expiry) else None
    return None


def _token(key: Key, expiry: str) -> str:
    claim = f"{key.id}.{expiry}"
    return f"{claim}.{hmac.new(key.key_hash.encode(), claim.encode(), 'sha256').hexdigest()}"
