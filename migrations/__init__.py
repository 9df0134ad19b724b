"""Alembic migrations. Installed as `clearslot_migrations`."""
