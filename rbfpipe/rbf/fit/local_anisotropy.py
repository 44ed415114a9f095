"""Local anisotropy: each patch stretches its coordinates along its own ridges and contours.

A first fit gives slopes g between the points. Let T be their second moment Σ g gᵀ, scaled to trace 1. The
second fit measures distances by the metric G = I + (ratio² − 1) T, scaled to determinant 1. Where all slopes
are parallel, distances along them count `ratio` times; where they have no common direction, nothing changes.

`patch.moments` is the scratch space:

    rows 0 to dim − 1    the lower triangle of T, and later that of G's Cholesky factor L
    the last row         Σ g
"""

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline_once, non_literal
from rbfpipe.rbf.compiled.simd import load, store
from rbfpipe.rbf.fit.evaluate import slopes_at
from rbfpipe.rbf.fit.patch import FIRST_SLOPE, LOCAL, FitRule, Patch
from rbfpipe.rbf.fit.solve import Fit

_SAMPLES = 3 * LANES  # the number of slopes in T
# This share of the mean slope is left out of T: changes of slope show ridges better than a uniform tilt does.
# Leaving out all of it could leave only rounding errors.
_MEAN_REMOVED = 0.75
# Patches that grow at gaps are wider, and span more of a tilt.
_MEAN_REMOVED_IF_GROWN = 0.97


@inline_once
def _slope_moments(patch: Patch, fit_rule: FitRule, fit: Fit) -> float:
    """Fill the lower triangle of `moments` with T before it is scaled, and return its trace."""
    n = fit.points
    axes = fit.axes
    moments = patch.moments
    slope_sum = moments[-1]
    for a in range(moments.shape[0]):
        for b in range(moments.shape[1]):
            moments[a, b] = 0.0

    for first in range(0, _SAMPLES, LANES):
        # Each sample lies between two members that are a seventh of the list apart. Members are in lattice
        # order, so the samples spread over the patch.
        for k in range(LANES):
            one = (first + k) * n // _SAMPLES
            other = (one + 1 + n // 7) % n
            for a in range(axes):
                patch.strip[LOCAL, a, k] = 0.6 * patch.coordinates[a, one] + 0.4 * patch.coordinates[a, other]
        slopes_at(patch, fit_rule, fit, non_literal(1))
        for k in range(LANES):
            for a in range(axes):
                slope = patch.results[FIRST_SLOPE + a, 0, k]  # it is negated, which leaves T the same
                slope_sum[a] += slope
                for b in range(a + 1):
                    moments[a, b] += slope * patch.results[FIRST_SLOPE + b, 0, k]

    removed = _MEAN_REMOVED_IF_GROWN if fit_rule.grows else _MEAN_REMOVED
    trace = 0.0
    for a in range(axes):
        for b in range(a + 1):
            moments[a, b] -= removed * slope_sum[a] * slope_sum[b] / _SAMPLES
        trace += moments[a, a]
    return trace


@inline_once
def stretch_along_contours(patch: Patch, fit_rule: FitRule, fit: Fit) -> None:
    """Stretch the patch's local coordinates and its frame by the slopes of the first value column.

    With G = LLᵀ, both are multiplied by Lᵀ / (det L)^(1 / axes).
    """
    axes = fit.axes
    trace = _slope_moments(patch, fit_rule, fit)
    strength = (fit_rule.local_anisotropy**2 - 1) / trace if trace > 0 else 0.0

    # Factorise G by Cholesky's method, so that L takes the place of T.
    lower = patch.moments
    determinant = 1.0
    for a in range(axes):
        for b in range(a + 1):
            identity = 1.0 if a == b else 0.0
            rest = strength * lower[a, b] + identity
            for k in range(b):
                rest -= lower[a, k] * lower[b, k]
            lower[a, b] = np.sqrt(rest) if a == b else rest / lower[b, b]
        determinant *= lower[a, a]
    shrink = determinant ** (-1.0 / axes)

    # The new row a is Σ_{b≥a} L(b, a) · row b. It needs no earlier row, so it can be computed in place.
    coordinates = patch.coordinates
    stride = coordinates.shape[1]
    for a in range(axes):
        for b in range(a, axes):
            keep = 1.0 if b > a else 0.0  # the first term replaces the row, and the others are added to it
            multiple = shrink * lower[b, a]
            for i in range(0, fit.points, LANES):
                at = a * stride + i
                row_a = load(coordinates, at)
                row_b = load(coordinates, b * stride + i)
                store(coordinates, at, row_a * keep + row_b * multiple)
            for axis in range(len(patch.origin)):
                patch.frame[a, axis] = patch.frame[a, axis] * keep + patch.frame[b, axis] * multiple
