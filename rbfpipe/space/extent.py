"""How far the data reaches, gathered piece by piece."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbfpipe.space.sphere import FARTHEST_LONGITUDE, TURN, wrap

# Data whose widest empty sector is narrower than this circles the globe: 50 random points leave about that.
GLOBAL_GAP = 30.0
SAME_SPAN = 1e-9  # degrees of rounding between two ways to measure one span
# If the data reaches this many times farther along one axis than along another, the axes probably measure
# different things and need a scale.
UNLIKE_AXES = 100.0
_BINS = 2 * int(FARTHEST_LONGITUDE) + 1


@dataclass(frozen=True, eq=False)
class Extent:
    """A summary of points in grid coordinates. It is the same however they are split or ordered."""

    count: int
    least: np.ndarray  # per axis; infinite with no points
    most: np.ndarray
    # On the sphere, (2, bins): the least and the most longitude within each whole degree.
    degrees: np.ndarray | None = None

    @classmethod
    def of(cls, columns: Sequence[np.ndarray], sphere: bool) -> "Extent":
        """The extent of the rows that have every coordinate."""
        least = np.array([column.min(initial=np.inf) for column in columns])
        most = np.array([column.max(initial=-np.inf) for column in columns])
        if len(columns[0]) and not np.isfinite([least, most]).all():
            whole = np.logical_and.reduce([np.isfinite(column) for column in columns])
            return cls.of([column[whole] for column in columns], sphere)
        return cls(len(columns[0]), least, most, _bin_longitudes(columns[0]) if sphere else None)

    def union(self, other: "Extent") -> "Extent":
        degrees = None
        if self.degrees is not None and other.degrees is not None:
            (west, east), (other_west, other_east) = self.degrees, other.degrees
            degrees = np.array([np.minimum(west, other_west), np.maximum(east, other_east)])
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Extent(self.count + other.count, least, most, degrees)

    def bounds(self) -> list[tuple[float, float]]:
        """(low, high) per axis. Longitudes get the tightest range, or a full turn for global data."""
        bounds = list(zip(self.least.tolist(), self.most.tolist(), strict=True))
        if self.degrees is not None and self.count:
            bounds[0] = _tightest(self.degrees, *bounds[0])
        return bounds


def _bin_longitudes(lon: np.ndarray) -> np.ndarray:
    degrees = np.repeat([[np.inf], [-np.inf]], _BINS, axis=1)
    bins = (lon + FARTHEST_LONGITUDE).astype(np.intp)
    np.minimum.at(degrees[0], bins, lon)
    np.maximum.at(degrees[1], bins, lon)
    return degrees


def _tightest(degrees: np.ndarray, least: float, most: float) -> tuple[float, float]:
    """The circle less its widest empty sector. Gaps inside one degree are too narrow to matter."""
    marks = np.sort(wrap(degrees[np.isfinite(degrees)]))
    gaps = np.diff(marks, prepend=marks[-1] - TURN)
    widest = int(np.argmax(gaps))
    if gaps[widest] < GLOBAL_GAP:
        west = 0.0 if least >= 0 else -TURN / 2
        return west, west + TURN
    if most - least <= TURN - gaps[widest] + SAME_SPAN:
        return least, most  # the data's own convention is already tight
    return float(marks[widest]), float(marks[widest - 1] + (TURN if widest else 0))
