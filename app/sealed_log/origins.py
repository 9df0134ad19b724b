"""A log's origin, the name on its checkpoints: `clearslot/ID[/restored-DATE-RANDOM][/after-N]`."""

import re
import secrets

from app.core import clock

_RESTORED = re.compile(r"/restored-(\d{4}-\d\d-\d\d)-[0-9a-f]{8}")


def restored(origin: str) -> str:
    """A new origin for a log that has gone back in time. It is random, since it may do so again."""
    name, after, count = _original(origin).partition("/after-")
    today = clock.to_text(clock.now())[:10]
    return f"{name}/restored-{today}-{secrets.token_hex(4)}{after}{count}"


def is_same_log(first: str, second: str) -> bool:
    """Whether two origins name one log, perhaps with a restore between them."""
    return _original(first) == _original(second)


def restored_on(origin: str) -> str:
    """The date of the restore that gave a log this origin, or "" if none did."""
    return found[1] if (found := _RESTORED.search(origin)) else ""


def _original(origin: str) -> str:
    return _RESTORED.sub("", origin, count=1)
