"""Which of a raster's maps belongs to a time step."""

from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.space.calendars import NO_TIME, Calendar

MONTH, DAY_OF_YEAR, DAY = "month", "day of the year", "month and day"  # by which a climatology's maps go


class Dated(NamedTuple):
    """Maps that each have a time of their own."""

    calendar: Calendar
    times: Ints
    starts: Ints  # the first instant for which each stands. With no bounds, that is its time
    ends: Ints  # and the last

    def in_calendar(self, calendar: Calendar) -> "Dated":
        """A map whose date the other calendar lacks then belongs to no step."""
        times, starts, ends = (
            calendar.adopt(own, self.calendar) for own in (self.times, self.starts, self.ends)
        )
        has_span = (starts != NO_TIME) & (ends != NO_TIME)
        return Dated(calendar, times, np.where(has_span, starts, times), np.where(has_span, ends, times))

    def show(self, number: int) -> str:
        return self.calendar.show(self.times[number])

    def number(self, first: int, last: int) -> int:
        """That of the one map for the step with this first and last instant."""
        show, found = self.calendar.show, np.flatnonzero(self.times == first)
        if first < last or not len(found):
            found = np.flatnonzero((self.starts <= last) & (self.ends >= first))
        if len(found) > 1:
            raise InputError(
                f"has {len(found):,} maps for the step at {show(first)}. "
                "Average them over each step, or keep one"
            )
        if not len(found):
            known = self.times[self.times != NO_TIME]
            extent = f" Its times run from {show(known.min())} to {show(known.max())}." if len(known) else ""
            binning = (
                ", or set input.time_step so that each step holds one of its times" if first == last else ""
            )
            raise InputError(
                f"has no map for the step at {show(first)}.{extent} Add one, leave those rows out{binning}. "
                'If it is a climatology, give it the dimension "month" or "dayofyear"'
            )
        return int(found[0])


class Climatology(NamedTuple):
    """Maps that serve every year."""

    calendar: Calendar  # of the steps that it is asked for
    by: str  # `MONTH`, `DAY_OF_YEAR` or `DAY`
    keys: Ints  # as `keys_of` gives them. They all differ

    def in_calendar(self, calendar: Calendar) -> "Climatology":
        return self._replace(calendar=calendar)

    def show(self, number: int) -> str:
        return f"{self.by} {self.keys[number]}"

    def number(self, first: int, last: int) -> int:
        """That of the map for the step with this first and last instant."""
        calendar = self.calendar
        start, end = (
            calendar.months([first, last]) if self.by == MONTH else np.array([first, last]) // calendar.day
        )
        if start != end:
            raise InputError(
                f"has a map for each {self.by}, but the step at {calendar.show(first)} spans several. "
                "Choose an input.time_step that does not, or give a map for each step"
            )
        found = np.flatnonzero(self.keys == keys_of(np.array([first]), calendar, self.by))
        if not len(found):
            raise InputError(
                f"has no map for the {self.by} of the step at {calendar.show(first)}. "
                "Add one, or leave those rows out"
            )
        return int(found[0])


MapTimes = Dated | Climatology


def keys_of(times: Ints, calendar: Calendar, by: str) -> Ints:
    """For each time, a number that is the same at the same time of any year."""
    year, month, day = calendar.dates(times)
    if by == DAY_OF_YEAR:
        return (times - calendar.month_starts(12 * year)) // calendar.day + 1
    return month if by == MONTH else 100 * month + day
