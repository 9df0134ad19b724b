"""The database: its tables, connections, migrations and group commits."""
