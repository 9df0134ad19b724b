"""Pending wins: those whose charges may still come, and how much of a budget to reserve for them.

A win is pending for a time that the operator sets, the same for every campaign. Until then, only
a charge takes its place, and only as much of it as the charge's price. So nothing that an
advertiser does cheaply makes room for clicks that it cannot pay for.

A win is sold only while the chance that its charge is cut is under 5%, and under 30% if real clicks
were twice the click rate. Toward the end of its day or flight a budget holds back less, so that its
last clicks are sold too. It then risks at most 4% of what it has paid.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

from app.budgets.balances import Balance
from app.core.clock import MINUTE
from app.core.settings import DEFAULT_PENDING_TIME

_GROUPS = 8  # wins are kept in about this many groups, so that a stored plan stays small
# A win is sold only while the chance that its charge is cut is under this. A campaign of one click
# can then expect no more than about this share off.
_CUT_CHANCE = 0.05
# The same if real clicks are twice the seller's rate. It keeps that case under 10% off.
_CUT_CHANCE_IF_DOUBLED = 0.3
# A reserve to the very end would leave a budget's last clicks unsold. So a budget may risk this
# share of what it has paid, less what was waived already. It is under the 5% above.
_RISKED_SHARE = 0.04
# One click may be risked when this much time is left, two at half of it, and so on. A small
# budget needs hours for its last click, and a large one would only waive more by starting early.
_LAST_STRETCH = 90 * MINUTE
_MANY_CLICKS = 20  # from this mean on, the normal curve is close to Poisson's, and quicker
_DEVIATIONS = {p: NormalDist().inv_cdf(1 - p) for p in (_CUT_CHANCE, _CUT_CHANCE_IF_DOUBLED)}


class PendingWins(NamedTuple):
    """A group of wins from about the same time. It is stored as a list, in this order.

    Earlier releases stored only the first two fields.
    """

    since: int  # the time of the first win
    unbilled: int  # the nanos that they are expected to cost, less charges
    span: int = 0  # from the first win to the last
    pending_time: int = DEFAULT_PENDING_TIME
    click_cost: float = 0.0  # the expected cost of those that pay for a click, charged or not
    click_squares: float = 0.0  # each one's cost times its price: over click_cost, the mean price

    def click_cost_since(self, moment: int) -> float:
        """The part of `click_cost` that was won after `moment`, if the wins came evenly."""
        after = self.since + self.span - moment
        return self.click_cost * min(after / (self.span or 1), 1) if after > 0 else 0.0


def still_pending(pending: list[PendingWins], charged: int, now: int) -> list[PendingWins]:
    """The groups at `now`, after new charges have taken the place of the oldest wins."""
    left = []
    for group in pending:
        replaced = min(charged, group.unbilled)
        charged -= replaced
        if now <= group.since + group.span + group.pending_time:
            left.append(group._replace(unbilled=group.unbilled - replaced) if replaced else group)
    return left


def with_wins(pending: list[PendingWins], new: PendingWins, day_start: int) -> list[PendingWins]:
    """Add wins to the newest group, unless it is old or belongs to yesterday's budget."""
    if not pending or pending[-1].since < max(new.since - new.pending_time // _GROUPS, day_start):
        return [*pending, new]
    last = pending[-1]
    merged = PendingWins(
        last.since,
        last.unbilled + new.unbilled,
        max(last.span, new.since + new.span - last.since),
        new.pending_time,
        last.click_cost + new.click_cost,
        last.click_squares + new.click_squares,
    )
    return [*pending[:-1], merged]


def likely_cost(pending: list[PendingWins], overdue_before: int, now: int) -> int:
    """The nanos that pacing expects pending wins still to cost. Older ones are seldom charged.

    Wins from before `overdue_before` are left out too. An advertiser can steer that time, but
    `reserve` still holds money for them.
    """
    cost = 0
    for group in pending:
        if now - group.since <= group.pending_time // 2:
            overdue = group.click_cost and group.since < overdue_before
            most = round(group.click_cost_since(overdue_before)) if overdue else group.unbilled
            cost += min(group.unbilled, most)
    return cost


def reserve(
    pending: list[PendingWins], recent_since: int, balance: Balance, time_left: float
) -> int:
    """The nanos to keep back for pending wins, so that a further win is unlikely to be cut.

    Their expected cost is not enough: a budget of few clicks is easily passed by luck, and any
    budget by click rates that are too low. Wins from `recent_since` on may have had no time for
    their clicks. The budget's `balance` and `time_left` say how many clicks it may risk.
    """
    unbilled, recent_cost, click_cost, click_squares = 0, 0.0, 0.0, 0.0
    for group in pending:
        unbilled += group.unbilled
        recent_cost += group.click_cost_since(recent_since)
        click_cost += group.click_cost
        click_squares += group.click_squares
    if not click_cost:
        return unbilled  # impressions cost what is expected
    expected, price = min(unbilled, click_cost), round(click_squares / click_cost) or 1
    # An advertiser can make its clicks look quick, and so its wins not recent. The second term
    # stays near twice the expected cost until charges have really covered much of it.
    doubled = max(2 * recent_cost, expected * (1 + expected / click_cost))
    waivable = max(_RISKED_SHARE * balance.spent - (balance.gross - balance.spent), 0)
    risked = min(waivable / price, _LAST_STRETCH / max(time_left, 1))
    most_clicks = max(
        _poisson_bound(max(expected / price - risked, 0), _CUT_CHANCE),
        _poisson_bound(max(doubled / price - risked, 0), _CUT_CHANCE_IF_DOUBLED),
    )
    return round(unbilled - expected) + most_clicks * price


def _poisson_bound(mean: float, chance: float) -> int:
    """The least count that a Poisson variable exceeds with no more than this chance."""
    if mean >= _MANY_CLICKS:
        return round(mean + _DEVIATIONS[chance] * math.sqrt(mean))
    count, term = 0, math.exp(-mean)
    beyond = 1 - term
    while beyond > chance:
        count += 1
        term *= mean / count
        beyond -= term
    return count
