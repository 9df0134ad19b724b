"""Sets a campaign's pace, so that its spend follows an even line through a day or a flight.

This is a proportional-integral controller of the pace's logarithm. Its error is the `lag`: how far
spend is behind the line. The proportional term, `push`, is gentle near the line, since a steady
pace buys the most. Far from the line it is steep enough to cross any range in which the pace has
no effect, as where a price cap binds. The integral term, `level`, slowly takes over a steady push.
A budget of few clicks is always a click or two off its line by luck, so `_kept_in_market` bounds
the result. The gains were tuned with `benchmarks/pacing.py`. Nothing here reads a clock.

Everything is in shares of the period, so a flight may last a minute or a year. A flight runs from
`starts_at`, or else from the campaign's first win. After a late start, a pause or a change of
budget, what is left is spread over the time that is left. A campaign that is behind its line and
wins nothing is back at a pace of 1 within an hour.
"""

import math
from typing import NamedTuple

from app.budgets.balances import Balance
from app.core.clock import MINUTE, Period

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
_CLICKS_LEAD = 2.0  # the least lead by the period's end, as a small budget's last clicks are slow
_CLICKS_BY_LUCK = 3.5  # a lead of up to three clicks is no reason to stop winning
_LONGEST_SILENCE = 60 * MINUTE  # no win for this long is not luck, even at a budget of few clicks
_PRICES_AVERAGED = 8  # enough updates to even out luck, and few enough to follow the market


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
    max_price: int  # after the reserve for pending wins, and so the most that a new win may cost


class WinningPrices(NamedTuple):
    """What a campaign's recent wins show about a click, in nanos. It is stored as a list."""

    usual: float  # the mean price
    cheapest: float
    value: float  # a lower bound on its ads' values: the highest price over the pace that won it

    def followed_by(self, new: "WinningPrices") -> "WinningPrices":
        """These prices, moved toward newer ones. A new extreme counts at once."""
        usual, cheapest, value = (
            old + (latest - old) / _PRICES_AVERAGED for old, latest in zip(self, new, strict=True)
        )
        return WinningPrices(usual, min(cheapest, new.cheapest), max(value, new.value))


def adjust_pace(
    line: EvenLine | None,
    remaining: Remaining,
    period: Period,
    total: Balance,
    prices: WinningPrices | None,
    now: int,
) -> tuple[EvenLine, float]:
    """The line brought up to `now`, and the logarithm of the pace to bid at.

    The campaign's `total` balance gives the usual size of a charge, and its usual delay.
    """
    line = line or EvenLine(remaining.budget, period.start, 0.0, 0.0, now)
    budget, rate, time_left = remaining.budget, _rate(line, remaining, period), period.end - now
    # A budget of few clicks cannot keep as close to its line as one of many.
    unit = math.sqrt(_UNIT * budget * max(_UNIT * budget, total.gross / (total.entries or 1)))
    lead = min(_LEAD * budget + rate * total.delay, _LONGEST_LEAD * budget)
    if prices:
        passed = 1 - time_left / (period.end - period.start)
        lead = max(lead, _CLICKS_LEAD * prices.usual * passed)
    ahead = rate * time_left - remaining.projected
    lag = (lead - ahead) / unit
    if lag > _MAX_LAG:  # spread a backlog over the time that is left, and do not rush it
        rate += (lag - _MAX_LAG) * unit / time_left
    lag = min(max(lag, -_MAX_LAG), _MAX_LAG)

    push, elapsed = _GAIN * lag + (lag / _KNEE) ** 7, max(now - line.updated_at, 0)
    step = min(elapsed / (_SETTLING * (period.end - period.start)), _LONGEST_STEP)
    correction, experience = _learn(line, lag, due=rate * elapsed / unit)
    level = min(max(line.level + push * step + correction, _LOWEST_LEVEL), 0.0)
    line = EvenLine(budget, period.end, rate, level, line.updated_at + elapsed, lag, experience)
    return line, _kept_in_market(min(level + push, 0.0), ahead, prices, silence=elapsed)


def _kept_in_market(
    log_pace: float, ahead: float, prices: WinningPrices | None, silence: int
) -> float:
    """Raise a pace that is too low to win, unless spend is well `ahead` of the line.

    Under a floor, a slightly lower pace wins nothing at all. So a lead of a few clicks leaves the
    pace high enough for the cheapest recent win. Behind the line, it also rises to 1 as the
    `silence` since the last win grows: slowly at first, since most silences are luck.
    """
    if prices and ahead <= _CLICKS_BY_LUCK * prices.usual:
        log_pace = max(log_pace, min(math.log(prices.cheapest / prices.value), 0.0))
    if ahead < 0:
        log_pace *= 1 - min(silence / _LONGEST_SILENCE, 1.0) ** 2
    return log_pace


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
