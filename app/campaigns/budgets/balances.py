"""What a campaign has been charged, on one budget day or in total."""

from typing import NamedTuple

from app.core.clock import HOUR

TOTAL = "total"

_DELAYS_AVERAGED = 32
_LONGEST_DELAY = 2 * HOUR  # so that one click from last week says little about the rest


class Balance(NamedTuple):
    """A row of the table of balances."""

    campaign: str
    period: str
    entries: int = 0
    spent: int = 0
    asked: int = 0
    delay: int = 0

    def charged(self, amount: int, price: int, delay: int) -> "Balance":
        campaign, period, entries, spent, asked, mean = self
        mean += (min(max(delay, 0), _LONGEST_DELAY) - mean) // min(entries + 1, _DELAYS_AVERAGED)
        return Balance(campaign, period, entries + 1, spent + amount, asked + price, mean)

    def credited(self, amount: int) -> "Balance":
        return self._replace(entries=self.entries + 1, spent=self.spent - amount)
