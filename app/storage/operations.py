"""Small operations within a transaction, which each database does in its own way."""

from sqlalchemy import Connection, Table

from app.storage.connections import is_sqlite

# With so little memory, PostgreSQL keeps these numbers in a temporary file of 70 kB on the
# database's own disk. Unlike a row that is written, that needs no right and leaves nothing behind.
_WRITE_A_FILE = """
SET LOCAL work_mem = '64kB'; SET LOCAL temp_tablespaces = '';
SELECT count(*) FROM generate_series(1, 5000) WHERE current_setting('temp_file_limit') <> '0'
"""


def lock_name(connection: Connection, *names: bytes) -> None:
    """Waits for the locks with these names, of up to 8 bytes, and holds them until the commit."""
    if not is_sqlite(connection):  # where a transaction that writes has locked everything
        # Sorted, so that replicas take them in one order.
        locks = (f"pg_advisory_xact_lock({int.from_bytes(name)})" for name in sorted(names))
        connection.exec_driver_sql(f"SELECT {', '.join(locks)}")


def refresh_statistics(connection: Connection, *tables: Table) -> None:
    """Tells the query planner that tables have grown a lot, before it would notice by itself."""
    if not is_sqlite(connection):  # whose planner chooses by the indexes alone
        connection.exec_driver_sql(f"ANALYZE (SKIP_LOCKED) {', '.join(t.name for t in tables)}")


def copy_id(connection: Connection, table: Table) -> str:
    """A text that changes when another copy of the database takes this one's place.

    A failover changes it, and so does a restore over the table. So do some harmless things, such
    as a restart of the server.
    """
    query = (
        "PRAGMA schema_version"  # which SQLite raises in a file that it restores into
        if is_sqlite(connection)
        else "SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),"
        f" pg_relation_filepath('{table.name}'))"
    )
    return str(connection.exec_driver_sql(query).scalar_one())


def check_writable(connection: Connection, *tables: Table) -> None:
    """Fails if an insert into these tables would fail, and changes none of their rows."""
    for table in tables:  # this needs the locks and the rights of a real insert
        connection.exec_driver_sql(f"INSERT INTO {table} SELECT * FROM {table} WHERE false")
    if is_sqlite(connection):  # writing a page again finds out a full disk
        version = connection.exec_driver_sql("PRAGMA user_version").scalar_one()
        connection.exec_driver_sql(f"PRAGMA user_version = {version}")
    else:
        connection.exec_driver_sql(_WRITE_A_FILE)
