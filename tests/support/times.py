"""Ways to keep a test from depending on the hour or the date at which it runs."""

import sys
import time

from app.core import clock

# One zone without summer time for each whole hour from UTC−11 to UTC+12.
_ZONES = (
    *("Pacific/Pago_Pago", "Pacific/Honolulu", "Pacific/Gambier", "Pacific/Pitcairn"),
    *("America/Phoenix", "America/Regina", "America/Bogota", "America/La_Paz", "America/Cayenne"),
    *("America/Noronha", "Atlantic/Cape_Verde", "Africa/Accra", "Africa/Lagos", "Africa/Maputo"),
    *("Africa/Nairobi", "Asia/Dubai", "Asia/Karachi", "Asia/Dhaka", "Asia/Bangkok", "Asia/Manila"),
    *("Asia/Tokyo", "Australia/Brisbane", "Pacific/Noumea", "Pacific/Tarawa"),
)
_WITH_SHIFTED_CLOCK = """
from app.core import clock
real_now, shift = clock.now, {moment} - clock.now()
clock.now = lambda: real_now() + shift
from app.cli import main
main()
"""


def zone_at(hour):
    """A zone in which it is now about this hour. At 12, no daily budget starts anew in a test."""
    return _ZONES[(hour - clock.now() // clock.HOUR + 11) % 24]


def clearslot_from(moment):
    """The `clearslot` command, with a clock that starts at this moment and runs on from there."""
    return [sys.executable, "-c", _WITH_SHIFTED_CLOCK.format(moment=moment)]


def wait_if_midnight_is_within(duration):
    """For a test that must run within one day in UTC, and cannot choose its clock or its zone."""
    if (left := clock.DAY - clock.now() % clock.DAY) < duration:
        time.sleep(left / clock.SECOND)
