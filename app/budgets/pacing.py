"""The controller that holds spending to an even line. It reads no clock, and keeps no state.

The logarithm of the pace is a slow `level` plus a push that follows the lag behind the line: a PI
controller. The push is gentle near the line, since a steady pace buys the most. Far from the line
it is steep enough to cross any range in which the pace does nothing, as where a cap binds. Where
a floor makes spending all or nothing, the push switches it on and off as a thermostat would.
"""

import math
from typing import NamedTuple

from app.budgets.balances import Balance
from app.core.clock import Period

FULL_PACE = 1_000_000

_LOWEST = -math.log(FULL_PACE)
_UNIT = 0.005  # of the budget; lags are measured in these
_LEAD = 0.005  # of the budget; aim this far ahead, so that the last clicks are won in time
_LONGEST_LEAD = 0.02  # with what is usually on its way, since it is the bills that should be even
_GAIN = 0.11  # the push for each unit of lag, near the line
_KNEE = 5.0  # units of lag at which the steep part of the push reaches 1
_FURTHEST = 7.5  # units of lag at which the push spans every pace
_SETTLING = 0.15  # of the period; in this time the level takes over a steady push
_LONGEST_STEP = 0.25  # of that time; a spell with no wins says little about the level
_LEARNING = 1.1  # a new line's level follows a change in lag by this, over its experience
_FIRST_EXPERIENCE = 0.1  # units


class Line(NamedTuple):
    """A plan to spend `budget` by `end`, at `rate` nanos a microsecond."""

    budget: int
    end: int
    rate: float
    level: float
    at: int  # when the level was last moved
    lag: float = 0.0  # at that time
    experience: float = 0.0  # units that were spent or fell due since the pace first had to fall


class Funds(NamedTuple):
    """One budget, in nanos."""

    budget: int
    left: int
    free: int  # what pending wins leave of that
    likely: int  # what the newest of them leave, since older ones will mostly not be billed


def steer(
    line: Line | None, funds: Funds, period: Period, total: Balance, now: int
) -> tuple[Line, float]:
    """The line as it now stands, and the logarithm of the pace. `total` tells of the charges."""
    line = line or Line(funds.budget, period.start, 0.0, 0.0, now)
    budget, rate, remaining = funds.budget, _rate(line, funds, period), period.end - now
    # A budget of few clicks cannot keep as close to its line as one of many.
    unit = math.sqrt(_UNIT * budget * max(_UNIT * budget, total.asked / (total.entries or 1)))
    lead = min(_LEAD * budget + rate * total.delay, _LONGEST_LEAD * budget)
    lag = (funds.likely + lead - rate * remaining) / unit
    if lag > _FURTHEST:  # spread a backlog over the time that is left, and do not rush it
        rate += (lag - _FURTHEST) * unit / remaining
    lag = min(max(lag, -_FURTHEST), _FURTHEST)

    push, elapsed = _GAIN * lag + (lag / _KNEE) ** 7, max(now - line.at, 0)
    step = min(elapsed / (_SETTLING * (period.end - period.start)), _LONGEST_STEP)
    stride, experience = _learn(line, lag, due=rate * elapsed / unit)
    level = min(max(line.level + push * step + stride, _LOWEST), 0.0)
    line = Line(budget, period.end, rate, level, line.at + elapsed, lag, experience)
    return line, min(level + push, 0.0)


def _rate(line: Line, funds: Funds, period: Period) -> float:
    """A new period, budget or end spreads what is left afresh, and keeps the level."""
    if line.end <= period.start:
        return max(funds.left, 0) / (period.end - period.start)
    if (line.budget, line.end) != (funds.budget, period.end):
        return max(funds.likely, 0) / max(period.end - max(line.at, period.start), 1)
    return line.rate


def _learn(line: Line, lag: float, due: float) -> tuple[float, float]:
    """A new line knows nothing of its level, so it takes long strides at first, then short ones.

    Returns the stride and the experience. So far behind that the pace is full, it starts anew.
    """
    if lag == _FURTHEST or (lag >= 0 and not line.experience):
        return 0.0, 0.0
    change = lag - line.lag if line.experience else lag
    experience = line.experience + max(due if line.experience else 0.0, -change)
    return _LEARNING * change / (_FIRST_EXPERIENCE + experience), experience


def in_millionths(log_pace: float) -> int:
    """To four digits, which keeps records short."""
    pace = max(round(FULL_PACE * math.exp(log_pace)), 1)
    return round(pace, -2 if pace >= 100_000 else -1 if pace >= 10_000 else 0)
