"""Tests whether a patch's own points fill its ball evenly. If they do not, the patch takes anchors."""

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.compiled.jit import inline_once, inner
from rbfpipe.rbf.compiled.simd import fetch
from rbfpipe.rbf.points.queries import squared_distance

# The points' centroid must be nearer than this to the ball's centre, in radii.
_MOST_OFF_CENTRE = 0.28
# Their variance in every direction must be above this share of that of an evenly filled ball.
_LEAST_SPREAD = 0.5
# The step from a point to the next in lattice order is short if it is under half the spacing that evenly
# spread points would have. For n points in d dimensions, that half is about this many radii over n^(1/d).
_SHORT_STEP = 0.886
# About a quarter of the steps between random points are short. Above this share, they lie along tracks.
_MOST_SHORT_STEPS = 0.55


@inline_once
def _lie_along_tracks(rows: Floats, members: Ints, ball: Floats, sphere: bool) -> bool:
    """Whether most of the members are much closer to the one before than evenly spread points would be."""
    dim = len(ball) - 1
    width = rows.shape[1]
    surface_dim = dim - 1 if sphere else dim
    squared_limit = (_SHORT_STEP * ball[dim] * len(members) ** (-1.0 / surface_dim)) ** 2
    short_steps = 0
    for k in range(1, len(members)):
        # Adding the comparison spares a branch that the processor could not predict.
        short_steps += squared_distance(rows, members[k] * width, rows[members[k - 1]], dim) < squared_limit
    return short_steps > _MOST_SHORT_STEPS * len(members)


@inline_once
def _measure_moments(rows: Floats, members: Ints, ball: Floats, mean: Floats, covariance: Floats) -> None:
    """Write the mean and the lower triangle of the covariance of (position − centre) / radius."""
    dim = len(ball) - 1
    width = rows.shape[1]
    scale = 1.0 / (len(members) * ball[dim])
    for a in range(dim):
        total = 0.0
        for row in members:
            total += fetch(rows, row * width + a) - ball[a]
        mean[a] = total * scale
        for b in range(a + 1):
            total = 0.0
            for row in members:
                total += (fetch(rows, row * width + a) - ball[a]) * (fetch(rows, row * width + b) - ball[b])
            covariance[a, b] = total * scale / ball[dim] - mean[a] * mean[b]


@inline_once
def _eigenvalues_exceed(matrix: Floats, floor: float) -> bool:
    """Whether matrix − floor · I is positive definite, by elimination in place in the lower triangle."""
    dim = len(matrix)
    for a in range(dim):
        pivot = matrix[a, a] - floor
        if not pivot > 0:
            return False
        for b in range(a + 1, dim):
            for c in range(a + 1, b + 1):
                matrix[b, c] -= matrix[b, a] * matrix[c, a] / pivot
    return True


@inner
def is_surrounded(
    rows: Floats, members: Ints, ball: Floats, sphere: bool, mean: Floats, covariance: Floats
) -> bool:
    """Whether the members are centred in the ball, spread in every direction, and not along tracks.

    `mean` (dim,) and `covariance` (dim, dim) are scratch arrays.
    """
    if _lie_along_tracks(rows, members, ball, sphere):
        return False

    dim = len(ball) - 1
    _measure_moments(rows, members, ball, mean, covariance)
    squared_offset = 0.0
    for axis in range(dim):
        squared_offset += mean[axis] ** 2
    least_variance = _LEAST_SPREAD / (dim + 2)  # an evenly filled unit ball has the variance 1 / (dim + 2)

    if sphere:
        # The points can fill only the disc in which the sphere cuts the ball, at some height above the ball's
        # centre. So they are compared with that disc, and are given ample variance along the vertical.
        length = np.sqrt(ball[0] ** 2 + ball[1] ** 2 + ball[2] ** 2)
        height = (mean[0] * ball[0] + mean[1] * ball[1] + mean[2] * ball[2]) / length
        squared_offset -= height**2
        least_variance = _LEAST_SPREAD * (1 - height**2) / (dim + 1)
        for a in range(3):
            for b in range(a + 1):
                covariance[a, b] += ball[a] * ball[b] / length**2

    if not _eigenvalues_exceed(covariance, least_variance):
        return False
    return squared_offset < _MOST_OFF_CENTRE**2
