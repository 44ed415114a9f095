"""The distance that a unit of time is worth: the one under which the points predict each other best.

A round hole would take its shape from the scale under test. So a hole here copies what a real target, its
*site*, lacks. If the site's nearest data within 10 km is 3 hours old, the hidden point loses all data within
10 km that is less than 3 hours from it; and likewise for every other distance. It also loses its
own station and its group.

The last coordinate of each point is its *lag*: the time from the step to the point.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import Patches
from rbfpipe.rbf.estimator import Estimator, PatchPoints
from rbfpipe.rbf.kinds import Kind
from rbfpipe.rbf.surface import Layers
from rbfpipe.rbf.tuning.groups import Groups
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE, WIDEST_GAP, Targets

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

_HOLES = 360
_NEIGHBOURS = 48  # from which each hidden point is predicted
_SHORTLIST = 4 * _NEIGHBOURS  # with barriers, the neighbours are the nearest in sight among so many
_DOUBLINGS = np.arange(-2, 15)  # from the scale at which the window is as long as a typical gap is wide
_NUGGETS = (0.03, 0.3, 3.0)  # in typical distances from a hidden point to its nearest neighbour
_CENTRAL = 0.25  # the share of a window's points, nearest in time to its step, that count as central
_AS_GOOD = 1.005  # the smallest scale is taken whose error is within this factor of the least


class Windows(NamedTuple):
    """The points on which a scale is tried, and how they predict each other."""

    tables: Sequence[Floats]  # the points of each of some time steps, with one value
    has_groups: bool  # whether a column of groups follows that
    dim: int  # with the lag
    kind: Kind
    sphere_radius: float
    barriers: "Barriers | None"
    estimator_with: Callable[[float], Estimator]  # a given smoothing


class _Hole(NamedTuple):
    hidden: int  # the number of the row to predict
    neighbours: Ints  # (scales, points): the rows to predict it from, at each scale


def is_central(lags: Floats) -> Flags:
    """Which of a window's points are nearest in time to its step."""
    return np.abs(lags) <= np.quantile(np.abs(lags), _CENTRAL)


def tune_time_scale(windows: Windows, targets: Targets) -> float:
    """The factor on the lags."""
    positions = [Columns(windows.dim).positions(table) for table in windows.tables]
    per_window = _HOLES // len(positions)
    sites, gaps = [], []
    for number, own in enumerate(positions):
        own_sites, own_gaps = _sites(own[:, :-1], targets, number * per_window, per_window)
        sites.append(own_sites)
        gaps.append(own_gaps)
    scales = _scales_to_try(positions, np.concatenate(gaps))

    holes, first_row = [], 0
    for table, own_sites in zip(windows.tables, sites, strict=True):
        for site in own_sites:
            if hole := _hide(windows, table, site, scales):
                holes.append(_Hole(first_row + hole.hidden, first_row + hole.neighbours))
        first_row += len(table)
    if not holes:
        return float(scales[len(scales) // 2])
    rows, hidden = np.concatenate(windows.tables), [hole.hidden for hole in holes]
    errors = np.array(
        [
            _error(windows, rows, scale, hidden, [hole.neighbours[number] for hole in holes])
            for number, scale in enumerate(scales)
        ]
    )
    return float(scales[np.argmax(errors <= _AS_GOOD * errors.min())])


def _sites(places: Floats, targets: Targets, first: int, count: int) -> tuple[Floats, Floats]:
    """Unmasked targets, from the one numbered `first` on, and their distances in space to the data.

    If all are masked, the nearest ones serve.
    """
    from scipy.spatial import KDTree

    sites = np.roll(targets.positions[:, :-1], -first, axis=0)[:TARGET_SAMPLE]
    gaps = KDTree(places).query(sites)[0]
    usable = np.flatnonzero(gaps <= min(targets.max_distance, WIDEST_GAP * np.ptp(places, axis=0).max()))
    chosen = np.resize(usable if len(usable) else np.argsort(gaps, kind="stable"), count)
    return sites[chosen], gaps[chosen]


def _scales_to_try(positions: Sequence[Floats], gaps: Floats) -> Floats:
    places = np.unique(positions[0][:, :-1], axis=0)
    spacing = np.ptp(places, axis=0).max() / len(places) ** 0.5
    gap = max(np.median(gaps), spacing / 4) or 1.0  # targets that lie on the points have no gap
    longest_lag = max(np.abs(own[:, -1]).max() for own in positions) or 1.0
    return np.array([float(f"{gap / longest_lag * 2.0**doublings:.2g}") for doublings in _DOUBLINGS])


def _distances(places: Floats, place: Floats) -> Floats:
    """Column by column is several times faster than `norm(axis=1)`."""
    return np.sqrt(sum((column - x) ** 2 for column, x in zip(places.T, place, strict=True)))


def _hide(windows: Windows, rows: Floats, site: Floats, scales: Floats) -> _Hole | None:
    """Hide the central point that is nearest to the site. None if that leaves it no neighbour."""
    positions, barriers = Columns(windows.dim).positions(rows), windows.barriers
    places, lags = positions[:, :-1], positions[:, -1]
    from_site = _distances(places, site)
    order = np.argsort(from_site, kind="stable")
    hidden = order[np.argmax(is_central(lags)[order])]
    # Entry k is the least lag among the site's k nearest points.
    least_lags = np.append(np.inf, np.minimum.accumulate(np.abs(lags)[order]))

    distances, times_apart = _distances(places, places[hidden]), np.abs(lags - lags[hidden])
    least_allowed = least_lags[np.searchsorted(from_site[order], distances)]
    left = np.flatnonzero((times_apart >= least_allowed) & (distances > 0))
    if windows.has_groups:
        group = Groups.of(rows[[hidden]], windows.dim, windows.sphere_radius, has_numbers=True)
        is_outside = ~group.hold(rows[left])
        if is_outside.any():  # otherwise the window is all one group
            left = left[is_outside]

    def nearest(points: Ints, count: int) -> Ints:
        """The `count` nearest of these points at each scale."""
        count = min(count, len(points))
        lengths = distances[points] ** 2 + (scales[:, None] * times_apart[points]) ** 2
        return points[np.sort(np.argpartition(lengths, count - 1)[:, :count])]

    if barriers and len(left):
        left = np.unique(nearest(left, _SHORTLIST))
        left = left[~barriers.lie_between(positions[np.full(len(left), hidden)], positions[left])]
    return _Hole(int(hidden), nearest(left, _NEIGHBOURS)) if len(left) else None


def _error(windows: Windows, rows: Floats, scale: float, hidden: list[int], neighbours: list[Ints]) -> float:
    """The mean absolute error at one scale, with the best of a few smoothings. Blunders sway that little."""
    columns = Columns(windows.dim)
    rows = rows.copy()
    columns.positions(rows)[:, -1] *= scale
    targets = columns.positions(rows[hidden]).copy()
    observed = columns.data(rows[hidden])[:, : windows.kind.width]

    # Each hidden point has one patch, of its neighbours.
    sizes, members = np.array([len(own) for own in neighbours]), np.concatenate(neighbours)
    stops, numbers = np.cumsum(sizes), np.arange(len(hidden))
    spans = np.column_stack([stops - sizes, stops, stops, numbers, numbers + 1])
    patches = Patches(np.column_stack([targets, np.ones(len(targets))]), spans, members, numbers)
    lengths = np.linalg.norm(columns.positions(rows[members]) - targets.repeat(sizes, axis=0), axis=1)
    spacing = np.median(np.minimum.reduceat(lengths, stops - sizes))
    points = PatchPoints(rows, patches, windows.sphere_radius, spacing=spacing, variance=0.0)

    unit = spacing / (np.median(columns.variances(rows)) or 1.0)
    errors = []
    for nugget in _NUGGETS:
        estimator = windows.estimator_with(nugget * unit)
        surface = estimator.predict_from_patches(points, np.arange(windows.kind.width), targets, Layers())
        errors.append(windows.kind.errors(surface.value, observed).mean())
    return float(min(errors))
