"""How much of a charge fits a campaign's budgets. docs/budgets.md states the same rule."""

from app.campaigns.contents import CampaignContent


def what_fits(
    price: int,
    ran_under: CampaignContent,
    current: CampaignContent,
    spent_that_day: int,
    spent_total: int,
) -> int:
    """In nanos. The higher of each budget applies, so lowering one frees nobody from a win."""
    amount = price
    for then, now, spent in (
        (ran_under.daily_nanos, current.daily_nanos, spent_that_day),
        (ran_under.total_nanos, current.total_nanos, spent_total),
    ):
        if then is not None and now is not None:
            amount = min(amount, max(then, now) - spent)
    return max(amount, 0)
