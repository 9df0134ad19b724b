"""Sets a campaign's pace, so that its spend follows an even line through a day or a flight.

This is a proportional-integral controller of the pace's logarithm. Its error is the `lag`: how far
spend is behind the line. The proportional term, `push`, is gentle near the line, since a steady
pace buys the most. Far from the line it is steep enough to cross any range in which the pace has
no effect, as where a price cap binds. The integral term, `level`, slowly takes over a steady push.
Nothing here reads a clock or keeps state.
"""

import math
from typing import NamedTuple

from app.budgets.balances import Balance
from app.core.clock import Period

FULL_PACE = 1_000_000  # paces are in millionths

_LOWEST_LEVEL = -math.log(FULL_PACE)
_UNIT = 0.005  # the least unit of lag, as a share of the budget
_LEAD = 0.005  # of the budget; aim this far ahead, so that the last clicks are won in time
_LONGEST_LEAD = 0.02  # of the budget; the most that is added to it for clicks that come late
_GAIN = 0.11  # the push for each unit of lag, near the line
_KNEE = 5.0  # units of lag at which the steep part of the push reaches 1
_MAX_LAG = 7.5  # units of lag at which the push spans every pace
_SETTLING = 0.15  # of the period; in this time the level takes over a steady push
_LONGEST_STEP = 0.25  # of the settling time; a spell with no wins says little about the level
_LEARNING = 1.1  # the level follows a change in lag by this, divided by the line's experience
_FIRST_EXPERIENCE = 0.1  # units of lag


class EvenLine(NamedTuple):
    """The controller's state for one budget. It is stored as a list, in this order."""

    budget: int
    end: int  # when the budget should be spent
    rate: float  # the line's slope, in nanos a microsecond
    level: float  # the logarithm of the pace when spend is on the line
    updated_at: int
    lag: float = 0.0  # at `updated_at`
    experience: float = 0.0  # units that were spent or fell due since the pace first had to fall


class Remaining(NamedTuple):
    """What remains of one budget, in nanos."""

    budget: int
    left: int  # after charges
    uncommitted: int  # after pending wins too
    projected: int  # after only the newer pending wins, since most older ones are never charged


def adjust_pace(
    line: EvenLine | None, remaining: Remaining, period: Period, total: Balance, now: int
) -> tuple[EvenLine, float]:
    """The line brought up to `now`, and the logarithm of the pace to bid at.

    The campaign's `total` balance gives the usual size of a charge, and its usual delay.
    """
    line = line or EvenLine(remaining.budget, period.start, 0.0, 0.0, now)
    budget, rate, time_left = remaining.budget, _rate(line, remaining, period), period.end - now
    # A budget of few clicks cannot keep as close to its line as one of many.
    unit = math.sqrt(_UNIT * budget * max(_UNIT * budget, total.gross / (total.entries or 1)))
    lead = min(_LEAD * budget + rate * total.delay, _LONGEST_LEAD * budget)
    lag = (remaining.projected + lead - rate * time_left) / unit
    if lag > _MAX_LAG:  # spread a backlog over the time that is left, and do not rush it
        rate += (lag - _MAX_LAG) * unit / time_left
    lag = min(max(lag, -_MAX_LAG), _MAX_LAG)

    push, elapsed = _GAIN * lag + (lag / _KNEE) ** 7, max(now - line.updated_at, 0)
    step = min(elapsed / (_SETTLING * (period.end - period.start)), _LONGEST_STEP)
    correction, experience = _learn(line, lag, due=rate * elapsed / unit)
    level = min(max(line.level + push * step + correction, _LOWEST_LEVEL), 0.0)
    line = EvenLine(budget, period.end, rate, level, line.updated_at + elapsed, lag, experience)
    return line, min(level + push, 0.0)


def _rate(line: EvenLine, remaining: Remaining, period: Period) -> float:
    """The line's slope. A new period, budget or end spreads what is left over the time left."""
    if line.end <= period.start:
        return max(remaining.left, 0) / (period.end - period.start)
    if (line.budget, line.end) != (remaining.budget, period.end):
        return max(remaining.projected, 0) / max(period.end - max(line.updated_at, period.start), 1)
    return line.rate


def _learn(line: EvenLine, lag: float, due: float) -> tuple[float, float]:
    """An extra change to the level, and the line's experience after it.

    A new line's level is a guess, so it moves far at first and less with experience. A line that
    is so far behind that its pace is full starts learning again.
    """
    if lag == _MAX_LAG or (lag >= 0 and not line.experience):
        return 0.0, 0.0
    change = lag - line.lag if line.experience else lag
    experience = line.experience + max(due if line.experience else 0.0, -change)
    return _LEARNING * change / (_FIRST_EXPERIENCE + experience), experience


def in_millionths(log_pace: float) -> int:
    """A pace from its logarithm, rounded to four digits to keep auction records short."""
    pace = max(round(FULL_PACE * math.exp(log_pace)), 1)
    return round(pace, -2 if pace >= 100_000 else -1 if pace >= 10_000 else 0)
