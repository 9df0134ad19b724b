"""Ways to keep a test from depending on the hour or the date at which it runs."""

import mmap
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
_WITH_SHARED_CLOCK = """
import mmap
from app.core import clock
with open({path!r}, "r+b") as file:
    shared = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
clock.now = lambda: shared[0]
from app.cli import main
main()
"""


def zone_at(hour):
    """A zone in which it is now about this hour. At 12, no daily budget starts anew in a test."""
    return _ZONES[(hour - clock.now() // clock.HOUR + 11) % 24]


def clearslot_from(moment):
    """The `clearslot` command, with a clock that starts at this moment and runs on from there."""
    return [sys.executable, "-c", _WITH_SHIFTED_CLOCK.format(moment=moment)]


class SteppedClock:
    """A clock that moves only when the test steps it, so that a slow machine loses no time by it.

    `clearslot` is the command that reads this clock.
    """

    def __init__(self, path, moment):
        path.write_bytes(moment.to_bytes(8, sys.byteorder))
        with path.open("r+b") as file:
            self._shared = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        self._stepped_at = time.monotonic()
        self.clearslot = [sys.executable, "-c", _WITH_SHARED_CLOCK.format(path=str(path))]

    def now(self):
        return self._shared[0]

    def step(self, duration):
        """Moves on no faster than real time, by which a server's background work is repeated."""
        time.sleep(max(0, self._stepped_at + duration / clock.SECOND - time.monotonic()))
        self._stepped_at = time.monotonic()
        self._shared[0] += duration


def wait_if_midnight_is_within(duration):
    """For a test that must run within one day in UTC, and cannot choose its clock or its zone."""
    if (left := clock.DAY - clock.now() % clock.DAY) < duration:
        time.sleep(left / clock.SECOND)
