"""What a campaign has been charged, in total and on each of its days."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from msgspec import Struct, structs

from app.core.clock import HOUR, SECOND, Period


def day_of(moment: int, zone: str) -> str:
    """As YYYY-MM-DD."""
    return _day_of_second(moment // SECOND, zone)


@lru_cache(maxsize=4096)
def span_of(day: str, zone: str) -> Period:
    first = date.fromisoformat(day)
    return Period(_start(first, zone), _start(first + timedelta(days=1), zone))


@lru_cache(maxsize=4096)
def _day_of_second(second: int, zone: str) -> str:
    return datetime.fromtimestamp(second, _zone(zone)).date().isoformat()


def _start(day: date, zone: str) -> int:
    """Where the clocks skip midnight, this gives the moment at which they jump."""
    return round(datetime.combine(day, time(), _zone(zone)).timestamp()) * SECOND


_zone = lru_cache(maxsize=1024)(ZoneInfo)  # its own cache keeps only eight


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
