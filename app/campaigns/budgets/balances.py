"""What a campaign has been charged, on one budget day or in total."""

from msgspec import Struct, structs

from app.core.clock import HOUR

TOTAL = "total"

_DELAYS_AVERAGED = 32
_LONGEST_DELAY = 2 * HOUR  # so that one click from last week says little about the rest


class Balance(Struct, frozen=True, gc=False):
    """A row of the table of balances."""

    campaign: str
    period: str
    entries: int = 0
    spent: int = 0
    asked: int = 0
    delay: int = 0

    def charged(self, amount: int, price: int, delay: int) -> "Balance":
        entries = self.entries + 1
        delay = min(max(delay, 0), _LONGEST_DELAY)
        mean = self.delay + (delay - self.delay) // min(entries, _DELAYS_AVERAGED)
        spent, asked = self.spent + amount, self.asked + price
        return Balance(self.campaign, self.period, entries, spent, asked, mean)

    def credited(self, amount: int) -> "Balance":
        return structs.replace(self, entries=self.entries + 1, spent=self.spent - amount)
