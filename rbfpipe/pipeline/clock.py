"""Which points each time step is fitted to. Times are nanoseconds since 1970.

The scan cuts time into *slices*, each known by its first instant. With no window, a slice is a step. With
one, slices also end wherever a window does, so that each lies wholly inside or outside every window.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.config.units import parse_duration
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints

HOUR = 3600 * 10**9
_EARLIEST, _LATEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max


class Clock(NamedTuple):
    step: int  # 0 if every distinct time is a step
    window: int  # on each side of a step; 0 for none

    @classmethod
    def of(cls, config: InputConfig) -> "Clock":
        return cls(config.time_step_ns or 0, parse_duration(config.time_window) if config.time_window else 0)

    @property
    def _own_start(self) -> int:
        return max(min(self.window - self.step, 0), -(self.step // 2))

    def step_of(self, times: Ints) -> Ints:
        return times // self.step * self.step if self.step else times

    def slice_of(self, times: Ints) -> Ints:
        if not (self.step and self.window):
            return self.step_of(times)
        cuts = [cut % self.step for cut in (0, self.window + 1, -self.window, self._own_start)]
        return np.max([self.step_of(times - cut) + cut for cut in cuts], axis=0)

    def spans_in_window(self, ordered: Ints, times: Ints) -> tuple[Ints, Ints]:
        """For each of the `times`, the start and stop among the `ordered` of those within its window."""
        low = np.maximum(times, _EARLIEST + self.window) - self.window
        high = np.minimum(times, _LATEST - self.window) + self.window
        return np.searchsorted(ordered, low), np.searchsorted(ordered, high, "right")

    def within_window(self, times: Collection[int], others: Collection[int]) -> set[int]:
        """Those of the `times` that are within a window of any of the others."""
        mine = np.array(list(times), np.int64)
        starts, stops = self.spans_in_window(np.array(sorted(others), np.int64), mine)
        return set(mine[starts < stops].tolist())

    def is_own(self, lags: Floats, time_scale: float = HOUR) -> Flags:
        """Whether points at these lags from a step, as scaled for the fit, are counted and reported there.

        A point lies in many windows, and is one step's own: its bin's, or the next's if only that has it.
        """
        if not self.step:
            return lags == 0
        start, factor = self._own_start, time_scale / HOUR
        return (lags >= start * factor) & (lags < (start + self.step) * factor)
