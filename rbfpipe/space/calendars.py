"""What a time means. Times are int64 counts of ticks since 1970-01-01 in a job's calendar."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbfpipe.rbf.compiled.arrays import Ints

NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT
FIRST_YEAR, LAST_YEAR = 1678, 2261  # the whole years that int64 nanoseconds can hold
GREGORIAN = ("standard", "proleptic_gregorian")  # they agree from 15 October 1582 on
_SYNONYMS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_NAMES = (*GREGORIAN, "julian", "noleap", "all_leap", "360_day")
_MICROSECOND = 1000  # nanoseconds. It is cftime's resolution, and int64 holds 292,000 years of them
_SECOND = 10**9
_DAY = 86_400 * _SECOND
_JANUARY_1970 = 12 * 1970
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_LONGEST_MONTH = 31
_JULIAN_LAG = 13  # days by which the Julian 1970 began after the Gregorian
# In the standard calendar, 15 October 1582 follows 4 October, and earlier dates are Julian.
_REFORM_MONTH = 12 * 1582 + 9
_LAST_JULIAN_DAY = 4
_SKIPPED_DAYS = 10
_ISO = re.compile(r"(-?\d{4,5})-(\d\d)-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d))?)?Z?)?")


class Dates(NamedTuple):
    """Months and days count from 1. The year before 1 is 0."""

    year: Ints
    month: Ints
    day: Ints


class Calendar(NamedTuple):
    """One of CF's calendars, and the tick in which times are counted. All its days have 86,400 seconds."""

    name: str = "proleptic_gregorian"
    tick: int = 1  # in nanoseconds

    @classmethod
    def named(cls, name: str) -> "Calendar":
        """The calendar for times that the ordinary one cannot hold. A ValueError says that CF has none."""
        name = _SYNONYMS.get(name.lower(), name.lower())
        if name not in _NAMES:
            raise ValueError(f'"{name}" is not a known calendar. Those are {", ".join(_NAMES)}.')
        return cls(name, _MICROSECOND)

    @property
    def units(self) -> str:
        """CF's units of the times."""
        return f"{'nano' if self.tick == 1 else 'micro'}seconds since 1970-01-01"

    @property
    def second(self) -> int:
        """Its length in ticks."""
        return _SECOND // self.tick

    @property
    def day(self) -> int:
        """Its length in ticks."""
        return _DAY // self.tick

    def describe(self) -> str:
        return f"the {'standard' if self == ORDINARY else self.name} calendar"

    def holds(self, other: "Calendar") -> bool:
        """Whether every time of the other is the same instant, with the same date, in this one."""
        return self == other or (other == ORDINARY and self.name in GREGORIAN)

    def dates(self, times: ArrayLike) -> Dates:
        """The year, month and day of each time."""
        months = self.months(times)
        days = np.asarray(times, np.int64) // self.day - self._first_days(months) + 1
        if self.name == "standard":
            days = days + _SKIPPED_DAYS * ((months == _REFORM_MONTH) & (days > _LAST_JULIAN_DAY))
        return Dates(months // 12, months % 12 + 1, days)

    def midnights(self, dates: Dates) -> Ints:
        """The time at which each date begins, or `NO_TIME` if this calendar has no such date."""
        year, month, day = (np.asarray(part, np.int64) for part in dates)
        months = 12 * year + month - 1
        days = self._first_days(months) + day - 1
        if self.name == "standard":
            days = days - _SKIPPED_DAYS * ((months == _REFORM_MONTH) & (day > _LAST_JULIAN_DAY))
        times = np.multiply(days, self.day)  # one that overflows does not come back as its date
        back = self.dates(times)
        return np.where((back.year == year) & (back.month == month) & (back.day == day), times, NO_TIME)

    def months(self, times: ArrayLike) -> Ints:
        """The number of each time's month. January of the year 0 has the number 0."""
        days = np.asarray(times, np.int64) // self.day
        if not days.size:
            return days
        # Start from a month that is surely no later than the first, and list enough to pass the last.
        low, high = int(days.min()), int(days.max())
        first = _JANUARY_1970 + min(low // 30, low // _LONGEST_MONTH) - 1
        last = _JANUARY_1970 + max(high // 30, high // _LONGEST_MONTH) + 1
        starts = self._first_days(np.arange(first, last + 1))
        return first + np.searchsorted(starts, days, side="right") - 1

    def month_starts(self, months: ArrayLike) -> Ints:
        """The time at which each month begins, given the numbers that `months` gives."""
        return self._first_days(np.asarray(months, np.int64)) * self.day

    def _first_days(self, months: Ints) -> Ints:
        """The days from 1970-01-01 to the start of each month."""
        elapsed = np.asarray(months - _JANUARY_1970)
        if self.name == "360_day":
            return 30 * elapsed
        years, month = np.divmod(elapsed, 12)
        without_leaps = 365 * years + _DAYS_BEFORE_MONTH[month]
        if self.name == "noleap":
            return without_leaps
        februaries = years + (month >= 2)  # that have ended since 1970 began
        if self.name == "all_leap":
            return without_leaps + februaries
        julian = without_leaps + (februaries + 1) // 4  # the third, that of 1972, had the first leap day
        if self.name == "julian":
            return julian
        gregorian = elapsed.astype("M8[M]").astype("M8[D]").astype(np.int64)
        if self.name == "standard":
            return np.where(months > _REFORM_MONTH, gregorian, julian + _JULIAN_LAG)
        return gregorian

    def adopt(self, times: Ints, source: "Calendar") -> Ints:
        """Another calendar's times in this one, or `NO_TIME` for those that it lacks.

        Between calendars of the real world a time keeps its instant. Otherwise it keeps its date.
        """
        if source == self:
            return times
        is_known = times != NO_TIME
        days, rest = np.divmod(np.where(is_known, times, 0), source.day)
        if {self.name, source.name} <= {*GREGORIAN, "julian"}:
            days = days + _JULIAN_LAG * ((source.name == "julian") - (self.name == "julian"))
            dates = Calendar.named(self.name).dates(days * (_DAY // _MICROSECOND))
        else:
            dates = source.dates(days * source.day)
        midnights = self.midnights(dates)
        is_known &= midnights != NO_TIME
        if self == ORDINARY:
            is_known &= (dates.year >= FIRST_YEAR) & (dates.year <= LAST_YEAR)
        return np.where(is_known, midnights + rest * source.tick // self.tick, NO_TIME)

    def show(self, time: int) -> str:
        """A time in ISO 8601, as briefly as it can be written."""
        if self == ORDINARY:
            return str(np.datetime_as_string(np.datetime64(int(time), "ns"), unit="auto"))
        year, month, day = map(int, self.dates(time))
        time_of_day = ORDINARY.show(int(time) % self.day * self.tick).removeprefix("1970-01-01")
        return f"{year:0{4 + (year < 0)}}-{month:02}-{day:02}{time_of_day}"

    def parse(self, text: str) -> int | None:
        """A time such as 0850-02-30 or 0850-02-30T12:00. None if it is written otherwise, or is no date."""
        if not (match := _ISO.fullmatch(text.strip())):
            return None
        year, month, day, hour, minute, second = (np.array(int(part or 0)) for part in match.groups())
        midnight = int(self.midnights(Dates(year, month, day)))
        seconds = int(3600 * hour + 60 * minute + second)
        return None if midnight == NO_TIME else midnight + seconds * self.second


# Nanoseconds in the years 1678 to 2261, as NumPy and pandas have them. Any job that can, uses this.
ORDINARY = Calendar()
