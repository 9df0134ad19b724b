"""The controller that holds spending to an even line. It reads no clock, and keeps no state.

The logarithm of the pace is a slow `level` plus a push that follows the lag behind the line: a PI
controller. The push is gentle near the line, since a steady pace buys the most. Far from the line
it is steep enough to cross any range in which the pace does nothing, as where a cap binds. Where
a floor makes spending all or nothing, the push switches it on and off as a thermostat would.
"""

import math
from typing import NamedTuple

from app.campaigns.budgets.balances import Balance
from app.core.clock import Period

FULL_PACE = 1_000_000

_LOWEST = -math.log(FULL_PACE)
_UNIT = 0.005  # of the budget; lags are measured in these
_LEAD = 0.005  # of the budget; aim this far ahead, so that the last clicks are won in time
_LONGEST_LEAD = 0.02  # with what is usually on its way, since it is the bills that should be even
_GAIN = 0.06  # the push for each unit of lag, near the line
_KNEE = 5.0  # units of lag at which the steep part of the push reaches 1
_FURTHEST = 7.5  # units of lag at which the push spans every pace
_SETTLING = 0.07  # of the period; in this time the level takes over a steady push
_LONGEST_STEP = 0.25  # of that time; a spell with no wins says little about the level
_LEARNING = 0.9  # a new line's level follows a change in lag by this, over its experience
_FIRST_EXPERIENCE = 0.5  # units


class Line(NamedTuple):
    """A plan to spend `budget` by `end`, at `rate` nanos a microsecond."""

    budget: int
    end: int
    rate: float
    level: float
    at: int  # when the level was last moved
    lag: float = 0.0  # at that time
    experience: float = 0.0  # units that were spent or fell due since the pace first had to fall


def steer(
    line: Line | None, budget: int, period: Period, free: int, total: Balance, now: int
) -> tuple[Line, float]:
    """The line as it now stands, and the logarithm of the pace.

    `free` is what is neither spent nor pending, and `total` tells what charges are like.
    """
    length, remaining = period.end - period.start, period.end - now
    if line is None:
        line = Line(budget, period.end, budget / length, 0.0, now)
    rate, level = line.rate, line.level
    if line.end <= period.start:  # a new day starts from the old one's level
        rate = budget / length
    elif (line.budget, line.end) != (budget, period.end):
        rate = max(free, 0) / remaining

    # A budget of few clicks cannot keep as close to its line as one of many.
    charge = total.asked / (total.entries or 1)
    unit = _UNIT * budget * math.sqrt(max(1.0, charge / (_UNIT * budget)))
    lead = min(_LEAD * budget + rate * total.delay, _LONGEST_LEAD * budget)
    lag = (free + lead - rate * remaining) / unit
    if lag > _FURTHEST:  # spread a backlog over the time that is left, and do not rush it
        rate += (lag - _FURTHEST) * unit / remaining
    lag = min(max(lag, -_FURTHEST), _FURTHEST)
    push = _GAIN * lag + (lag / _KNEE) ** 7
    elapsed = max(now - line.at, 0)
    level += push * min(elapsed / (_SETTLING * length), _LONGEST_STEP)

    # A new line knows nothing of its level, so it takes long strides at first, then shorter ones.
    experience = line.experience
    if experience or lag < 0:
        change = lag - (line.lag if experience else 0.0)
        experience += max(rate * elapsed / unit if experience else 0.0, -change)
        level += _LEARNING * change / (_FIRST_EXPERIENCE + experience)
    level = min(max(level, _LOWEST), 0.0)
    line = Line(budget, period.end, rate, level, line.at + elapsed, lag, experience)
    return line, min(level + push, 0.0)


def in_millionths(log_pace: float) -> int:
    """To four digits, which keeps records short."""
    pace = max(round(FULL_PACE * math.exp(log_pace)), 1)
    return round(pace, -2 if pace >= 100_000 else -1 if pace >= 10_000 else 0)
