"""What a sample's numbers give away: missing-value codes, degrees, strays, a third axis and time steps."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.units import parse_duration

Floats = NDArray[np.float64]
_CODE = re.compile(r"-9{2,}(\.9+|\.25)?|9{3,}(\.9+)?|-3276[78]|32767|65535|-2147483648")
HUGE = 1e20  # no measurement is this large
VOLUME_ROUGHNESS = 0.3  # neighbours' heights differ by about 0.95 standard deviations in a filled volume
REPEATS = 1.5  # visits to a position, on average, from which data count as a time series
STEPS = ("1s", "1min", "10min", "1h", "3h", "6h", "1D", "7D", "30D")
JUDGED_POINTS = 20_000
FEWEST_IN_STEP = 8  # positions, on average, for steps that follow the stations' own cadence
STRAY_GAP, FEW_STRAYS, MOST_STRAYS = (
    2.0,
    5,
    0.01,
)  # in extents of the rest; a count; a share of the coordinates


def missing_codes(column: Floats) -> list[float]:
    """Extremes such as -999 that lie far from all other numbers."""
    numbers, codes = np.unique(column[np.isfinite(column)]), []
    for end in (0, 0, -1, -1):
        if len(numbers) == 0:
            break
        number, rest = float(numbers[end]), np.delete(numbers, end)
        ordinary = rest[np.abs(rest) < HUGE]
        low, high = np.percentile(ordinary, [1, 99]) if len(ordinary) else (0, 0)
        is_apart = max(low - number, number - high) > (high - low) / 2
        if abs(number) >= HUGE or (
            is_apart and _CODE.fullmatch(f"{number:.10g}" if number % 1 == 0 else f"{number:.7g}")
        ):
            is_single = number % 1 != 0 and float(np.float32(number)) == number
            codes.append(float(str(np.float32(number))) if is_single else number)
            numbers = rest
    return codes


def filled_share(column: Floats) -> float:
    return float(np.mean(np.isfinite(column) & ~np.isin(column, missing_codes(column))))


def on_earth(points: Floats) -> NDArray[np.bool_]:
    """Longitudes may run up to a turn past 0 or 180, as some ocean data do."""
    return (points[:, 0] >= -360) & (points[:, 0] <= 540) & (np.abs(points[:, 1]) <= 90)


def looks_geographic(points: Floats) -> bool:
    """For nameless columns: in range, and global or away from the origin, unlike a unit square."""
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    extent = high - low
    is_global = extent[0] > 300 and extent[1] > 120
    is_away = (np.maximum(low, -high) > extent / 2).any()
    return bool(on_earth(points).all() and (is_global or is_away) and (points[:, :2] % 1).any())


def limits_without_strays(points: Floats, is_geographic: bool, share_unit: bool) -> list[dict[str, float]]:
    """For each axis, a `min` and a `max` where they would cut off a few positions far from all others."""
    axes = [np.unique(column) for column in points.T]
    counts = [min(max(FEW_STRAYS, int(MOST_STRAYS * len(axis))), len(axis) // 8) for axis in axes]
    extents = [axis[-1 - count] - axis[count] for axis, count in zip(axes, counts, strict=True)]
    limits = []
    for axis, count, extent in zip(axes, counts, extents, strict=True):
        extent = max(extents) if share_unit else extent
        low, high = _cut(axis, count, extent), _cut(-axis[::-1], count, extent)
        limits.append(({} if low is None else {"min": low}) | ({} if high is None else {"max": -high}))
    if is_geographic and 360 - np.ptp(axes[0]) < STRAY_GAP * max(
        extents
    ):  # they lie just across the date line
        limits[0] = {}
    return limits


def _cut(axis: Floats, count: int, extent: float) -> float | None:
    """A round number in the innermost wide gap among the `count` lowest coordinates.

    Many points beyond a gap must be closer to each other than to the rest, or they are a sparse part of the
    survey.
    """
    for last in reversed(range(count)):
        gap = axis[last + 1] - axis[last]
        if gap > STRAY_GAP * extent > 0 and (last < FEW_STRAYS or gap > axis[last] - axis[0]):
            return float(round(axis[last + 1] - gap / 4, -math.floor(math.log10(gap / 4))))
    return None


def fills_volume(points: Floats, heights: Floats) -> bool:
    """Whether neighbours on the map lie at unrelated heights, as in casts and drill holes."""
    from scipy.spatial import KDTree

    table = np.column_stack([points[:, :2], heights])
    table = np.unique(table[np.isfinite(heights)][:JUDGED_POINTS], axis=0)
    if len(table) < 10:
        return False
    distances, neighbours = KDTree(table[:, :2]).query(table[:, :2], k=4)
    steps = np.abs(table[neighbours[:, 1:], 2] - table[:, 2:])
    sizes = np.ptp(table, axis=0)
    # Inclined holes: steeper than any terrain, if the height is in the unit of the map.
    is_steep = sizes[2] < sizes[:2].max() and np.median(steps - distances[:, 1:]) > 0
    is_stacked = len(np.unique(positions(table))) * 3 <= len(table)
    return bool(is_steep or is_stacked or np.median(steps) > VOLUME_ROUGHNESS * table[:, 2].std())


def positions(points: Floats) -> NDArray[np.intp]:
    """For each point, a number that it shares with the points at the same place on the map."""
    return np.unique(points[:, 0] + 1j * points[:, min(1, points.shape[1] - 1)], return_inverse=True)[1]


def time_steps(points: Floats, times: NDArray[np.int64]) -> tuple[int, str | None]:
    """The number of steps, 1 if positions are not revisited, and the `time_step` that ragged times need."""
    place = positions(points)
    places, order = int(place.max()) + 1, np.lexsort((times, place))
    waits = np.diff(times[order])[(np.diff(place[order]) == 0) & (np.diff(times[order]) > 0)]
    for step in (None, *STEPS):
        labels, index = np.unique(times // parse_duration(step or "1ns"), return_inverse=True)
        visits = len(np.unique(index * places + place))
        if visits < REPEATS * places:
            break
        # A step holds a third of the positions or, where stations come and go, is as long as they wait.
        length = parse_duration(step) if step else np.median(np.diff(labels))
        keeps_cadence = 3 * length > np.percentile(waits, 25) and visits >= FEWEST_IN_STEP * len(labels)
        if 3 * visits >= len(labels) * places or keeps_cadence:
            return len(labels), step
    return 1, None
