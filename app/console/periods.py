"""The period that a page covers: one with a name, or two dates with the last included."""

from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo

from fastapi import Depends, Query, Request

from app.billing.entries import read_time_zone
from app.console.formats import day_text, timestamp
from app.console.forms import parse_fields
from app.core import clock
from app.core.clock import DAY, QUARTER_HOUR, SECOND, Period
from app.core.errors import InvalidError
from app.core.text import quote, suggest
from app.web.worker import worker_of

PERIODS = {
    "today": "Today",
    "yesterday": "Yesterday",
    "7d": "7 days",
    "30d": "30 days",
    "month": "This month",
    "last-month": "Last month",
    "all": "All time",
}
# `from` and `to` are those of the API, which earlier releases' links have.
PERIOD_PARAMETERS = "period", "first", "last", "from", "to"

_ONE_DAY = timedelta(days=1)
_EARLIEST, _LATEST = date(1970, 1, 1), date(2999, 12, 31)


class PagePeriod(NamedTuple):
    """A period, with its first and last days in a zone. An open end has no day."""

    name: str  # in PERIODS, or "" if it was given by its ends
    times: Period
    zone: ZoneInfo
    first: date | None
    last: date | None

    @classmethod
    def of_days(
        cls, first: date | None, last: date | None, zone: ZoneInfo, name: str = ""
    ) -> "PagePeriod":
        start, end = str(first or ""), str(last + _ONE_DAY if last else "")
        return cls(name, Period.read(start, end, zone), zone, first, last)

    @classmethod
    def named(cls, name: str, zone: ZoneInfo) -> "PagePeriod":
        today = date_of(clock.now(), zone)
        month_end = today.replace(day=1) - _ONE_DAY
        first, last = {
            "today": (today, today),
            "yesterday": (today - _ONE_DAY, today - _ONE_DAY),
            "7d": (today - 6 * _ONE_DAY, today),
            "30d": (today - 29 * _ONE_DAY, today),
            "month": (today.replace(day=1), today),
            "last-month": (month_end.replace(day=1), month_end),
            "all": (None, None),
        }[name]
        return cls.of_days(first, last, zone, name)

    @property
    def is_whole_days(self) -> bool:
        return self.times == self.of_days(self.first, self.last, self.zone).times

    @property
    def label(self) -> str:
        """Its days, or its exact ends if it is not whole days."""
        first, last, always = self.first, self.last, Period()
        if first and last and self.times.start == self.of_days(first, last, self.zone).times.start:
            days = day_text(last)
            if first != last:
                days = f"{day_text(first, year=first.year != last.year)} – {days}"
            stops = timestamp(self.times.end, self.zone)[11:16]
            return days if self.is_whole_days else f"{days}, until {stops}"
        ends = zip(("from", "until"), self.times, always, strict=True)
        return " ".join(
            f"{word} {timestamp(at, self.zone)}" for word, at, none in ends if at != none
        )

    def before(self) -> "PagePeriod | None":
        """The period to compare with: the month before a month, or else as many days before.

        While this one is still running, that one stops as far in, so that like meets like.
        """
        if not (self.first and self.last and self.is_whole_days):
            return None
        last = self.first - _ONE_DAY
        is_month = self.name in ("month", "last-month")
        first = last.replace(day=1) if is_month else last - (self.last - self.first)
        earlier, now = self.of_days(first, last, self.zone), clock.now()
        if first < _EARLIEST or now < self.times.start:
            return None
        if now >= self.times.end:
            return earlier
        elapsed = (now - self.times.start) // QUARTER_HOUR * QUARTER_HOUR + QUARTER_HOUR
        end = min(earlier.times.end, earlier.times.start + elapsed)
        return earlier._replace(
            times=Period(earlier.times.start, end), last=date_of(end - 1, self.zone)
        )


def date_of(moment: int, zone: ZoneInfo) -> date:
    """The day of a moment in a zone. One that is absurdly early or late gets the nearest day."""
    latest = (_LATEST - _EARLIEST).days * DAY
    return datetime.fromtimestamp(min(max(moment, DAY), latest) // SECOND, zone).date()


def zone_of(request: Request) -> ZoneInfo:
    """The time zone of a page: the service's, unless the page's address names another."""
    zone: ZoneInfo | None = request.scope.get("zone")
    return zone or clock.time_zone(worker_of(request).settings.time_zone)


def _period_or(default: str) -> Any:
    async def read(
        request: Request,
        period: str = "",
        first: str = "",
        last: str = "",
        start: Annotated[str, Query(alias="from")] = "",
        end: Annotated[str, Query(alias="to")] = "",
        time_zone: str = "",
    ) -> PagePeriod:
        if time_zone:
            request.scope["zone"] = read_time_zone(time_zone)
        zone = zone_of(request)
        if first or last:
            return _between_days(first, last, zone)
        if start or end:
            return _between_times(Period.read(start, end, zone), zone)
        if (period or default) not in PERIODS:
            raise InvalidError.at(
                "/period", f"No period is {quote(period)}. {suggest(period, PERIODS)}"
            )
        return PagePeriod.named(period or default, zone)

    return Depends(read)


Last30Days = Annotated[PagePeriod, _period_or("30d")]
AllTime = Annotated[PagePeriod, _period_or("all")]


def _between_days(first: str, last: str, zone: ZoneInfo) -> PagePeriod:
    typed = {"first": first, "last": last}
    days = parse_fields(typed, dict.fromkeys(typed, _parse_date))
    if first and last and days["first"] > days["last"]:
        raise InvalidError.at("/first", "The period starts after it ends. Swap its two dates.")
    return PagePeriod.of_days(days["first"], days["last"], zone)


def _between_times(times: Period, zone: ZoneInfo) -> PagePeriod:
    first = None if times.start == Period().start else date_of(times.start, zone)
    last = None if times.end == Period().end else date_of(times.end - 1, zone)
    if times.is_empty:  # one date at both ends can only mean that day
        return PagePeriod.of_days(first, first, zone)
    return PagePeriod("", times, zone, first, last)


def _parse_date(text: str) -> date | None:
    if not text:
        return None
    with suppress(ValueError):
        if _EARLIEST <= (day := date.fromisoformat(text.strip())) <= _LATEST:
            return day
    raise InvalidError.at("", f"{quote(text)} is not a date from 1970 to 2999, like 2026-03-01.")
