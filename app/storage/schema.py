"""Migrates a database's schema, and refuses one that this program does not know."""

import re
from importlib.resources import files

from sqlalchemy import Connection, inspect

from app.core.errors import ClearslotError
from app.storage.database import Database
from app.storage.operations import lock_name

_MIGRATION_SECONDS = 24 * 3600
_MIGRATIONS = files("clearslot_migrations")
# From the files' names, so that a start with nothing to migrate need not import Alembic.
_REVISIONS = sorted(
    found[1]
    for script in _MIGRATIONS.joinpath("versions").iterdir()
    if (found := re.fullmatch(r"r(\d{4})_\w+\.py", script.name))
)


def migrate(database: Database, revision: str = _REVISIONS[-1]) -> str | None:
    """Upgrades in one transaction, and returns the revision reached. Replicas may race to."""

    def upgrade(connection: Connection) -> str | None:
        lock_name(connection, b"clearslt")  # Alembic takes no lock
        if _known_revision(database, connection) != revision:
            from alembic import command, config

            options = config.Config(attributes={"connection": connection})
            options.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
            command.upgrade(options, revision)
        return _known_revision(database, connection)

    return database.write(upgrade, _MIGRATION_SECONDS)


def require_existing(database: Database) -> None:
    """Fails unless the database exists, for commands that must not create one."""
    if database.file and not database.file.exists():
        raise ClearslotError(
            f"There is no database at {database}. "
            "Name yours with --database-url or CLEARSLOT_DATABASE_URL."
        )


def require_current(database: Database) -> None:
    """Fails unless the schema is today's, for commands that must not change it."""
    require_existing(database)
    if database.read(lambda connection: _known_revision(database, connection)) != _REVISIONS[-1]:
        raise ClearslotError(f"The database {database} is out of date. Run `clearslot migrate`.")


def _known_revision(database: Database, connection: Connection) -> str | None:
    """The schema's revision, or None for an empty database. Refuses a foreign or newer one."""
    if not inspect(connection).has_table("alembic_version"):
        return None
    revision = _own_revision(connection)
    if revision is None:
        raise ClearslotError(
            f"The database {database} has another program's alembic_version table. "
            "Give Clearslot a database of its own, with --database-url or CLEARSLOT_DATABASE_URL."
        )
    if revision not in _REVISIONS:
        raise ClearslotError(
            f"The database {database} is newer than this program: its schema is at revision "
            f"{revision}, and this Clearslot knows up to {_REVISIONS[-1]}. Upgrade Clearslot."
        )
    return revision


def _own_revision(connection: Connection) -> str | None:
    """The revision that Alembic has recorded, or None if the schema is another program's.

    Others number their revisions as we do, so our first table is what tells ours apart.
    """
    catalog = inspect(connection)
    if not catalog.has_table("auctions"):
        return None
    if not {"seed", "digest"} <= {column["name"] for column in catalog.get_columns("auctions")}:
        return None
    revisions = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalars()
    found = re.fullmatch(r"\d{4}", " ".join(revisions))
    return found[0] if found else None
