"""The table of API keys."""

from sqlalchemy import BigInteger, Column, Table, Text

from app.storage.tables import metadata

# Revoked keys stay, so that revoking them all does not reopen the service.
api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    Column("key_hash", Text, nullable=False),
    Column("roles", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("created_at", BigInteger, nullable=False),
    Column("revoked_at", BigInteger),
)
