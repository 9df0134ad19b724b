"""A log's origin, the name on its checkpoints: `clearslot/ID[/restored-DATE-RANDOM][/after-N]`.

`/after-N` says that the database was upgraded with N rows that are older than the log.
"""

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


def was_upgraded(origin: str) -> bool:
    """Whether the log began in a database that already had rows."""
    return "/after-" in origin


def inherited_count(origin: str) -> int:
    """How many rows were older than the log."""
    return int(found[1]) if (found := re.search(r"/after-(\d{1,18})$", origin)) else 0


def _original(origin: str) -> str:
    return _RESTORED.sub("", origin, count=1)
