"""What the numbers of a sample give away: missing-value codes, degrees, a third axis and time steps."""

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
    places = int(place.max()) + 1
    for step in (None, *STEPS):
        labels, index = np.unique(times // parse_duration(step or "1ns"), return_inverse=True)
        visits = len(np.unique(index * places + place))
        if visits < REPEATS * places:
            break
        if 3 * visits >= len(labels) * places:  # a step then holds a third of the positions
            return len(labels), step
    return 1, None
