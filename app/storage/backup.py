"""Copies a live database, as of one moment, to a file that is either whole or absent."""

import math
import os
import shutil
import subprocess
from pathlib import Path
from tempfile import mkstemp

from app.core.errors import ClearslotError
from app.storage.database import Database


def back_up(database: Database, target: Path) -> None:
    """Writes a copy of the database to `target`, which must not exist yet."""
    if os.path.lexists(target):
        raise ClearslotError(f"{target} exists already, and is left as it is. Choose a new name.")
    if not target.parent.is_dir():
        raise ClearslotError(f"There is no folder {target.parent}. Make it first.")
    # Only its owner can read it, which suits a file of every bid.
    descriptor, name = mkstemp(".partial", f"{target.name}.", target.parent)
    partial = Path(name)
    try:
        if database.file:  # SQLite's own backup starts again after each write, and so never ends
            database.read(lambda c: c.exec_driver_sql("VACUUM INTO ?", (name,)), math.inf)
        else:
            _dump(database, partial)
        os.fsync(descriptor)
        partial.rename(target)
        _flush(target.parent)
    except ClearslotError as error:
        cause = getattr(error, "cause", error)
        raise ClearslotError(f"No backup was written to {target}. {cause}") from None
    finally:
        os.close(descriptor)
        partial.unlink(missing_ok=True)


def _dump(database: Database, file: Path) -> None:
    from psycopg.conninfo import make_conninfo

    from app.storage.postgresql import PostgreSQL

    assert isinstance(database.backend, PostgreSQL)
    if not shutil.which("pg_dump"):
        raise ClearslotError("It takes pg_dump, which is not on PATH. Install PostgreSQL's client.")
    address, environment = dict(database.backend.address), dict(os.environ)
    if password := address.pop("password", None):  # every user can read a command line
        environment["PGPASSWORD"] = password
    command = ["pg_dump", "--format=custom", "--no-password", f"--file={file}"]
    done = subprocess.run(
        [*command, f"--dbname={make_conninfo(**address)}"],
        env=environment,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        complaint = " ".join(done.stderr.split()) or "pg_dump was stopped."
        raise ClearslotError(database.backend.without_secrets(complaint))


def _flush(folder: Path) -> None:
    """Syncs a folder, without which a file's new name is not durable."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
