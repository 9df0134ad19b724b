"""The service's own secrets, which hide shoppers' ids and sign tokens. All workers share them."""

from hashlib import blake2b

from sqlalchemy import Column, Table, Text, select

from app.core.errors import UnavailableError
from app.storage.tables import Blob, metadata
from app.web.worker import Worker

_PAUSE_SECONDS = 0.5

# Migrations make the secrets. They are in backups, and never in an export, an archive or a log.
secrets = Table(
    "secrets",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Blob, nullable=False),
)


class Secrets:
    """A worker's copy of the secrets. Any thread may use it."""

    def __init__(self, worker: Worker) -> None:
        self._worker, self._resets_at_load = worker, -1
        self._values: dict[str, bytes] = {}
        worker.repeat(self._load, pause=_PAUSE_SECONDS, ready=lambda: bool(self._values))

    def hash_user(self, user: str | int) -> str:
        """Hashes a shopper's id with a secret key. Only this hash is ever stored."""
        return blake2b(str(user).encode(), digest_size=16, key=self._get("users")).hexdigest()

    @property
    def token_secret(self) -> bytes:
        return self._get("tokens")

    def _get(self, name: str) -> bytes:
        if name not in self._values:
            raise UnavailableError("The worker is still starting. Retry shortly.")
        return self._values[name]

    async def _load(self) -> None:
        if self._resets_at_load != (resets := self._worker.resets):
            rows = await self._worker.read(lambda c: c.execute(select(secrets)).all())
            self._values, self._resets_at_load = {row.name: row.value for row in rows}, resets
