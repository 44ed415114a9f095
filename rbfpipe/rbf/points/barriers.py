"""Barriers: lines, such as faults and shores, that no point's influence crosses.

They are drawn on a flat map, the chart (see `chart`), and are vertical: they are the same at every depth and
time. Two positions *see* each other if no barrier touches the segment between them on the chart. The surface
follows them down to detail of about half a point spacing; see `cover.parts.cut`.

A *basin* is a region that the barriers close off. All that they do not close off is the open basin, number 0.

        a  |  b         +---------+
           |            | basin 1 |        a and b share basin 0, but do not see each other.
           |            |    c    |        Values flow between them only round the tip.
          tip           +---------+
                basin 0                    Nothing reaches c from outside basin 1.

The methods here take positions in fit coordinates. Further columns are ignored, so rows of points will do.
`barrier_lines` does the geometry on the chart, and `cover.parts` fits the surface among barriers.
"""

import threading

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.barrier_lines import BarrierLines
from rbfpipe.rbf.points.chart import Chart, PlaneChart, SphereChart

# A basin's sample has up to this many points. A smaller sample is thus all the points that its basin has.
BASIN_SAMPLE_SIZE = 12

# Rows are assigned to basins in runs of this many. In lattice order, most such runs lie in a single basin.
_RUN_LENGTH = 64


class Barriers:
    """The barriers of a job. They can be pickled, and shared between threads."""

    def __init__(self, vertices: Floats, numbers: Ints, sphere_radius: float) -> None:
        """`vertices` are in fit coordinates, and the ascending `numbers` say which line each belongs to."""
        self.chart: Chart = SphereChart(vertices, sphere_radius) if sphere_radius else PlaneChart()
        _, consecutive_numbers = np.unique(numbers, return_inverse=True)
        lines = shapely.linestrings(self.chart.project(vertices), indices=consecutive_numbers)
        # The union splits the lines where they cross, and the merge joins those that continue each other.
        self._wkb: bytes = shapely.line_merge(shapely.union_all(lines)).wkb
        self._per_thread = threading.local()

    def __getstate__(self) -> tuple[Chart, bytes]:
        return self.chart, self._wkb

    def __setstate__(self, state: tuple[Chart, bytes]) -> None:
        self.chart, self._wkb = state
        self._per_thread = threading.local()

    @property
    def lines(self) -> BarrierLines:
        """The barriers on the chart. Each thread gets a copy of its own when it first asks."""
        if not hasattr(self._per_thread, "lines"):
            self._per_thread.lines = BarrierLines(shapely.from_wkb(self._wkb))
        return self._per_thread.lines

    def lie_between(self, starts: Floats, ends: Floats) -> Flags:
        """Whether a barrier lies between each start and its end, so that they do not see each other."""
        is_blocked = self.lines.lie_between(self.chart.project(starts), self.chart.project(ends))
        # Neighbours on either side of the chart's pole project to opposite ends of the chart, and the segment
        # between those may cross any barrier. But on the sphere there is none between them.
        both_in_empty_cap = self.chart.in_empty_cap(starts) & self.chart.in_empty_cap(ends)
        return is_blocked & ~both_in_empty_cap

    def cross(self, balls: Floats) -> Flags:
        """Whether a barrier passes through each ball. One that is too near the pole to tell counts too."""
        discs = self.chart.discs(balls)
        is_crossed = discs.radii == np.inf
        drawn = np.flatnonzero(discs.are_drawn)
        is_crossed[drawn] = self.lines.cross_discs(discs.centres[drawn], discs.radii[drawn])
        return is_crossed

    def split_groups(self, rows: Floats, leaders: Ints) -> Ints:
        """Split groups of rows, such as those that are to be merged, until each row sees its group's leader.

        `leaders[i]` is the number of the row that leads row i's group. Returns the new leaders.
        """
        return self.lines.split_groups(self.chart.project(rows), leaders)

    def basin_numbers(self, positions: Floats) -> Ints:
        """The number of the basin in which each position lies."""
        return self.lines.basin_numbers(self.chart.project(positions))

    def sample_each_basin(self, rows: Floats) -> Floats:
        """The first `BASIN_SAMPLE_SIZE` of these rows in each basin. It is fastest in lattice order."""
        basins = self._basin_numbers_by_runs(rows)
        order = np.argsort(basins, kind="stable")
        ranks_in_basin = np.arange(len(rows)) - np.searchsorted(basins[order], basins[order])
        return rows[np.sort(order[ranks_in_basin < BASIN_SAMPLE_SIZE])]

    def basins_of(self, rows: Floats) -> "Basins":
        """Record which basins hold these points.

        `rows` may be all the points, or the joined results of `sample_each_basin` for chunks of them.
        """
        return Basins(self, self.sample_each_basin(rows))

    def _basin_numbers_by_runs(self, rows: Floats) -> Ints:
        """Each row's basin. In a run of rows that no barrier comes near, only the first is looked up."""
        xy = self.chart.project(rows)
        row_numbers = np.arange(len(rows))
        runs = row_numbers // _RUN_LENGTH
        run_starts = np.arange(0, len(rows), _RUN_LENGTH)
        lows = np.minimum.reduceat(xy, run_starts)
        highs = np.maximum.reduceat(xy, run_starts)
        is_near_barrier = self.lines.may_cross_boxes(lows, highs)

        stand_ins = np.where(is_near_barrier[runs], row_numbers, run_starts[runs])
        looked_up, inverse = np.unique(stand_ins, return_inverse=True)
        return self.lines.basin_numbers(xy[looked_up])[inverse]


class Basins:
    """Barriers, together with a sample of one index's points from each basin that holds any.

    The sample tells, with no points loaded, where the surface has no value and which basins have few points.
    """

    def __init__(self, barriers: Barriers, sample_rows: Floats) -> None:
        self.barriers = barriers
        self.sample_rows = sample_rows
        self.sample_basins = barriers.basin_numbers(sample_rows)

    def have_points(self, positions: Floats) -> Flags:
        """Whether the basin of each position holds any point."""
        return self.have_points_on_chart(self.barriers.chart.project(positions))

    def have_points_on_chart(self, xy: Floats) -> Flags:
        """Whether the basin of each position on the chart holds any point."""
        return np.isin(self.barriers.lines.basin_numbers(xy), self.sample_basins)
