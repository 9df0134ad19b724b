"""Bringing a database's schema up to date, and refusing one that this program does not know."""

from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from app.errors import ClearslotError
from app.storage.database import Database

_ADVISORY_LOCK = int.from_bytes(b"clearslt")
_MIGRATION_SECONDS = 24 * 3600


def migrate(database: Database, revision: str = "head") -> str | None:
    """Upgrade in one transaction, and return the revision reached. Replicas may do so together."""

    def upgrade(connection: Connection) -> str | None:
        if not database.file:  # Alembic takes no lock; on SQLite the transaction is one
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
        _known_revision(database, connection)
        config = _config()
        config.attributes["connection"] = connection
        command.upgrade(config, revision)
        return _known_revision(database, connection)

    return database.write(upgrade, _MIGRATION_SECONDS)


def require_current(database: Database) -> None:
    """For commands that must neither create a database nor change its schema."""
    if database.file and not database.file.exists():
        raise ClearslotError(
            f"There is no database at {database.file.absolute()}. "
            "Name yours with --database-url or CLEARSLOT_DATABASE_URL."
        )
    revision = database.read(lambda connection: _known_revision(database, connection))
    if revision != ScriptDirectory.from_config(_config()).get_current_head():
        raise ClearslotError(f"The database {database} is out of date. Run `clearslot migrate`.")


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", str(files("clearslot_migrations")).replace("%", "%%"))
    return config


def _known_revision(database: Database, connection: Connection) -> str | None:
    revision = MigrationContext.configure(connection).get_current_revision()
    known = {script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()}
    if revision is not None and revision not in known:
        raise ClearslotError(
            f"The database {database} is newer than this program: its schema is at revision "
            f"{revision}, and this Clearslot knows up to {max(known)}. Upgrade Clearslot."
        )
    return revision
