"""Which points each time step is fitted to.

Times and durations are in the ticks of the job's calendar. Only lags are always in nanoseconds. These words
are used throughout:

step    One time of the output. With `input.time_step` the steps are the multiples of that duration since
        1970, or of that many months since the year 0. Without it, every distinct time in the data is a step.
bin     The times from one step up to, but not including, the next. With no window, a step is fitted to the
        points in its bin, as if they had all been measured at once.
window  The times within `input.time_window` of a step, on either side and with both ends included. With a
        window, a step is fitted to the points in its window instead, and time is one more axis of the fit.
lag     A point's time minus a step's time. It is the point's coordinate along that axis.
owner   Windows can overlap, so several steps may use one point. Only one of them, its owner, counts the point
        in the summary and reports it as a suspect. `Clock._first_owned_lag` gives the rule.
stretch A span of time whose points all have the same bin, the same windows and the same owner. It is known
        by its first instant. The scan groups the points by stretch, so that later stages can give each step
        whole stretches, and need not test the time of each point. With no window, they are the bins.

For example, with a step every 6 hours and a window of 4 hours:

    hour     0       2       4       6       8       10      12      14      16      18
    steps    *                       *                       *                       *
    bins     [---------- 0 ---------)[---------- 6 ---------)[---------- 12 --------)[--
    windows  ------- 0 ------]               [-------------- 12 -------------]
                     [-------------- 6 --------------]               [------ 18 --------
    owners   ------- 0 -----)[---------- 6 ---------)[---------- 12 --------)[--- 18 ---
    stretches|       |       ||      |       |       ||      |       |       ||      |

A point at 09:00 is in the bin of step 6, and in the stretch that starts at 08:00. Step 6 is fitted to it at a
lag of +3 hours, and step 12 at a lag of -3 hours. Step 6 owns it.

A point at 11:00 is in the bin of step 6 too, but outside that step's window. Only step 12 is fitted to it, so
step 12 owns it. Its stretch starts one tick after 10:00.

Each double bar is a stretch of a single instant. A point at exactly 10:00 is still in the window of step 6,
but step 12 already owns it.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.units import months_in, parse_duration
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.space.calendars import ORDINARY, Calendar

HOUR = 3600 * 10**9
_EARLIEST = np.iinfo(np.int64).min
_LATEST = np.iinfo(np.int64).max


class Clock(NamedTuple):
    """The two durations that decide which points belong to a step."""

    step: int  # the time from one step to the next, or 0 if that is not fixed
    window: int  # how far a window reaches on each side of its step, or 0 if there is no window
    months: int = 0  # from one step to the next, in place of `step`. There is then no window
    calendar: Calendar = ORDINARY

    @classmethod
    def of(cls, config: InputConfig, calendar: Calendar) -> "Clock":
        months = months_in(config.time_step or "")
        step = 0 if months else _ticks(config.time_step, calendar, "input.time_step")
        return cls(step, _ticks(config.time_window, calendar, "input.time_window"), months, calendar)

    @property
    def has_bins(self) -> bool:
        """If not, every distinct time is a step."""
        return bool(self.step or self.months)

    def count_steps(self, first: int, last: int) -> int:
        """How many steps there are from one to another, with both. There must be bins."""
        if self.months:
            return int(np.ptp(self.calendar.months([first, last]))) // self.months + 1
        return (last - first) // self.step + 1

    def steps_after(self, steps: Ints | int, counts: Ints | int) -> Ints:
        """Return the steps that come so many after these. There must be bins."""
        if self.months:
            return self._month_starts(self.calendar.months(steps) + self.months * counts)
        return np.asarray(steps + self.step * counts)

    def _month_starts(self, months: Ints) -> Ints:
        starts = self.calendar.month_starts(months)
        if np.any(self.calendar.months(starts) != months):  # they have overflowed
            raise InputError(
                "makes a step that begins or ends outside the years that the time axis can hold. "
                "Choose a shorter one",
                "input.time_step",
            )
        return starts

    def step_of(self, times: Ints) -> Ints:
        """Return, for each time, the step whose bin holds it. That is the last step at or before it."""
        if self.months:
            months, index = np.unique(self.calendar.months(times), return_inverse=True)
            return self._month_starts(months // self.months * self.months)[index]
        if not self.step:
            return times
        return times // self.step * self.step

    def stretch_of(self, times: Ints) -> Ints:
        """Return, for each time, the first instant of the stretch that holds it."""
        if not self.step or not self.window:
            return self.step_of(times)
        # A new stretch starts at each of these lags from every step.
        boundary_lags = (
            0,  # The step's bin starts.
            -self.window,  # Its window starts.
            self.window + 1,  # Its window has just ended.
            self._first_owned_lag,  # It starts to own the points.
        )
        # Each kind of boundary recurs once in every step. A stretch starts at the latest one of any kind.
        offsets = [lag % self.step for lag in boundary_lags]
        latest_of_each_kind = [self.step_of(times - offset) + offset for offset in offsets]
        return np.max(latest_of_each_kind, axis=0)

    def spans_in_window(self, ordered: Ints, times: Ints) -> tuple[Ints, Ints]:
        """Find which of the ascending times `ordered` lie in the window around each of the `times`.

        Returns `starts` and `stops`, such that `ordered[starts[i]:stops[i]]` are those around `times[i]`.
        With no window, they are those that equal `times[i]`.
        """
        # The times are clipped first, so that the ends of a long window cannot overflow.
        first_instants = np.maximum(times, _EARLIEST + self.window) - self.window
        last_instants = np.minimum(times, _LATEST - self.window) + self.window
        starts = np.searchsorted(ordered, first_instants, side="left")
        stops = np.searchsorted(ordered, last_instants, side="right")
        return starts, stops

    def within_window(self, times: Collection[int], others: Collection[int]) -> set[int]:
        """Return those of the `times` that are no farther than `window` from at least one of the `others`.

        Given steps and stretches, it returns the steps that are fitted to any of those. Given stretches and
        steps, it returns the stretches that any of those steps is fitted to.
        """
        tested = np.array(list(times), np.int64)
        starts, stops = self.spans_in_window(np.array(sorted(others), np.int64), tested)
        return set(tested[starts < stops].tolist())

    def is_own(self, lags: Floats, time_scale: float = HOUR) -> Flags:
        """Return, for the points at these lags from a step, whether that step owns them.

        An hour is `time_scale` long in the unit of the lags. So by default they are in nanoseconds, and with
        the fit's own scale they are the points' coordinates on the fit's axis of time.
        """
        if not self.step:
            return lags == 0  # Every point's own time is a step, and that step owns it.
        units_per_tick = time_scale / HOUR * self.calendar.tick
        start = self._first_owned_lag * units_per_tick
        stop = (self._first_owned_lag + self.step) * units_per_tick
        return (lags >= start) & (lags < stop)

    @property
    def _first_owned_lag(self) -> int:
        """The lag at which a step starts to own points. It owns them until the next step starts to.

        A point that any window holds is owned by a step whose window holds it. That is the step of its bin,
        up to but not including the last instant of that step's window, and otherwise the next step.
        """
        if self.window >= self.step:
            # A step's window covers its whole bin, so it owns its bin.
            return 0
        if 2 * self.window >= self.step:
            # A window ends inside its step's bin. From that instant on, the next step is the owner.
            return self.window - self.step
        # The windows do not meet, so the nearest step is the owner. No step uses the points between windows.
        return -(self.step // 2)


def _ticks(duration: str | None, calendar: Calendar, key: str) -> int:
    ticks, rest = divmod(parse_duration(duration) if duration else 0, calendar.tick)
    if rest:
        raise InputError(f"must be a whole number of microseconds for times in {calendar.describe()}", key)
    return ticks
