"""What a test needs of the machine. Without it the test skips, and in CI it fails."""

import os

import pytest

from harness.servers import postgres_is_up, scratch_database

DATABASES = ["sqlite", "postgresql"]


def require(available, reason):
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def open_database(kind, folder):
    if kind == "postgresql":
        require(postgres_is_up(), "no PostgreSQL answers; set CLEARSLOT_TEST_POSTGRES to its URL")
    return scratch_database(kind, folder)
