"""A leaf for the billing window of earlier releases, if they billed later than the default allows.

They did not record their window, and with no leaf an audit judges entries by the default.
"""

import math

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_DAY = 86_400_000_000
_DEFAULT_DAYS, _MOST_DAYS = 7, 36_500


def upgrade() -> None:
    connection = op.get_bind()
    delays = "max(occurred_at - auction_created_at), max(recorded_at - auction_created_at)"
    longest = max(
        delay or 0 for delay in connection.execute(sa.text(f"SELECT {delays} FROM ledger")).one()
    )
    if (days := min(math.ceil(longest / _DAY), _MOST_DAYS)) > _DEFAULT_DAYS:
        statement = sa.text("INSERT INTO log_queue (leaves) VALUES (:leaf)")
        connection.execute(statement, {"leaf": f"billing window 0,{days * _DAY}"})
