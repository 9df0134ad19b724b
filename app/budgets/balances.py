"""What a campaign has been charged, in total and on each day of its time zone."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache

from msgspec import Struct, structs

from app.core.clock import HOUR, SECOND, Period, time_zone

TOTAL = "total"  # the period of the balance that covers a campaign's whole life

_LONGEST_DELAY = 2 * HOUR  # so that one click from last week says little about the rest


class Balance(Struct, frozen=True, gc=False):
    """The sums of a campaign's ledger entries over one period, in nanos."""

    campaign: str
    period: str  # TOTAL, or a day as YYYY-MM-DD
    entries: int = 0  # the number of charges and voids
    spent: int = 0
    gross: int = 0  # the charges' full prices, before cuts and voids
    delay: int = 0  # the mean microseconds from an auction to its charge, weighted by price

    def charged(self, amount: int, price: int, delay: int) -> "Balance":
        """The balance after a charge whose `price` was cut to `amount`."""
        spent, gross = self.spent + amount, self.gross + price
        delay = min(max(delay, 0), _LONGEST_DELAY)
        mean = self.delay + (delay - self.delay) * price // (gross or 1)
        return Balance(self.campaign, self.period, self.entries + 1, spent, gross, mean)

    def voided(self, amount: int) -> "Balance":
        """The balance after a charge of `amount` is voided."""
        return structs.replace(self, entries=self.entries + 1, spent=self.spent - amount)


def day_of(moment: int, zone: str) -> str:
    """The date of a moment in a time zone, as YYYY-MM-DD."""
    return _day_of_second(moment // SECOND, zone)


@lru_cache(maxsize=4096)
def day_period(day: str, zone: str) -> Period:
    """The moments at which a day starts and ends in a time zone."""
    first = date.fromisoformat(day)
    return Period(_day_start(first, zone), _day_start(first + timedelta(days=1), zone))


@lru_cache(maxsize=4096)
def _day_of_second(second: int, zone: str) -> str:
    return datetime.fromtimestamp(second, time_zone(zone)).date().isoformat()


def _day_start(day: date, zone: str) -> int:
    """Midnight, or the moment at which the clocks jump if they skip it."""
    return round(datetime.combine(day, time(), time_zone(zone)).timestamp()) * SECOND
