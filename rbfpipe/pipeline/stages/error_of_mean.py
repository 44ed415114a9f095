"""`surface_std` with `grid.sampling: mean`: how much smaller the error of a cell's mean is than a point's.

The surface's errors are alike within some distance, and independent beyond it. So a cell that is several
such distances wide averages them away. With an exact fit, that distance is the spacing of the points. With
smoothing, it is the width of as many points as the surface averages. A wide cell's mean is then as certain as
the mean of its own points.
"""

import math

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.space import Space

# The points that a ball would hold on average if it reached to the second nearest. That is 2 among random
# points, and about 1.5 on a lattice.
_POINTS_TO_SECOND = 1.75
_JUST_PAST = 1 + 1e-9


def error_of_mean(
    index: Index, space: Space, cells: Floats, samples: Floats, std: Floats, noisy_std: Floats
) -> Floats:
    """Each sample's part in the error of its cell's mean. The mean of these parts is that error.

    `samples` are in fit coordinates, cell after cell. `std` is the surface's own error at them, and
    `noisy_std` that against a new point of typical variance. Both have shape (samples, columns).
    """
    dim = space.free_dim
    to_nearest, nearest = index.nearest(samples, bounded=True)
    to_second, _ = index.nearest_past(samples, to_nearest * _JUST_PAST)
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    volume_per_point = unit_ball * to_second**dim / _POINTS_TO_SECOND

    variances = Columns(space.fit_dim).variances(nearest) / (typical_variance(index) or 1.0)
    squared_noise = np.maximum(noisy_std**2 - std**2, 0) * variances[:, None]
    points_averaged = 1 + np.divide(squared_noise, std**2, out=np.zeros(std.shape), where=std > 0)
    alike_within = (volume_per_point[:, None] * points_averaged) ** (1 / dim)
    independent_parts = np.ones(std.shape)
    for widths in _widths(space, cells):
        of_samples = np.repeat(widths, len(samples) // len(widths))
        independent_parts *= np.hypot(1, of_samples[:, None] / alike_within)
    return std / np.sqrt(independent_parts)


def _widths(space: Space, cells: Floats) -> list[Floats]:
    """For each axis, the width of each cell through its middle, in fit coordinates."""
    middles = cells.mean(axis=0)
    widths = []
    for axis in range(space.dim):
        sides = middles.copy()
        sides[axis] = cells[0, axis]
        widths.append(2 * np.linalg.norm(space.embed(list(middles)) - space.embed(list(sides)), axis=1))
    return widths
