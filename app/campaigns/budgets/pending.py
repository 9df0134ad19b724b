"""The expected cost of recent wins, which counts as spent until their charges come or fail to."""

from typing import NamedTuple

from app.campaigns.budgets.balances import Balance
from app.core.clock import MINUTE, SECOND

_USUAL_PATIENCE = 15 * MINUTE
_COHORTS = 8  # about this many at most, however many the wins


class Cohort(NamedTuple):
    """Wins from about the same time."""

    since: int
    nanos: int


def patience(total: Balance, period: int) -> int:
    """How long a win waits for its charge. A short flight learns whether it can wait less."""
    if not total.entries:
        return _USUAL_PATIENCE
    return max(3 * total.delay, min(_USUAL_PATIENCE, period // 50), SECOND)


def settled(cohorts: list[Cohort], charged: int, expiry: int) -> list[Cohort]:
    """Charges take the place of the oldest wins. Wins from before `expiry` are given up."""
    left = []
    for cohort in cohorts:
        if charged >= cohort.nanos:
            charged -= cohort.nanos
            continue
        if cohort.since >= expiry:
            left.append(Cohort(cohort.since, cohort.nanos - charged) if charged else cohort)
        charged = 0
    return left


def joined(cohorts: list[Cohort], new: Cohort, wait: int, day_start: int) -> list[Cohort]:
    """A cohort never spans midnight, since each win counts against its own day."""
    if new.nanos <= 0:
        return cohorts
    if cohorts and cohorts[-1].since >= max(new.since - wait // _COHORTS, day_start):
        return [*cohorts[:-1], Cohort(cohorts[-1].since, cohorts[-1].nanos + new.nanos)]
    return [*cohorts, new]
