"""Local anisotropy: each patch stretches its coordinates along its own ridges and contours.

A first fit gives slopes g between the points. With T their second moment, scaled to trace 1, the second fit
measures distances by G = I + (ratio² − 1) T, scaled to determinant 1. Where all slopes are
parallel, distances along them count `ratio` times; where they have no common direction, nothing changes.
"""

import numpy as np

from rbfpipe.rbf.compiled.arrays import LANES
from rbfpipe.rbf.compiled.jit import inline_once, non_literal
from rbfpipe.rbf.compiled.simd import load, store
from rbfpipe.rbf.fit.evaluate import slopes_at
from rbfpipe.rbf.fit.patch import LOCAL, Model, Patch
from rbfpipe.rbf.fit.solve import Fit

_SAMPLES = 3 * LANES
# This share of the mean slope is left out of T: changes of slope show ridges better than a uniform tilt does.
# The wider patches that grow at gaps span more of a tilt. Leaving out all of it could leave only rounding.
_MEAN_REMOVED, _MEAN_REMOVED_IF_GROWN = 0.75, 0.97


@inline_once
def _slope_moments(patch: Patch, model: Model, fit: Fit) -> float:
    """Fill the lower triangle of `moments` with T before scaling, and return its trace."""
    n, axes, moments, mean = fit.points, fit.axes, patch.moments, patch.moments[-1]
    for k in range(moments.size):
        moments[k // len(mean), k % len(mean)] = 0.0
    for first in range(0, _SAMPLES, LANES):
        for k in range(LANES):  # members are in lattice order, so these pairs spread over the patch
            one = (first + k) * n // _SAMPLES
            other = (one + 1 + n // 7) % n
            for a in range(axes):
                patch.strip[LOCAL, a, k] = 0.6 * patch.raw[a, one] + 0.4 * patch.raw[a, other]
        slopes_at(patch, model, fit, non_literal(1))
        for k in range(LANES):
            for a in range(axes):
                mean[a] += patch.results[1 + a, 0, k]
                for b in range(a + 1):
                    moments[a, b] += patch.results[1 + a, 0, k] * patch.results[1 + b, 0, k]
    trace, removed = 0.0, _MEAN_REMOVED_IF_GROWN if model.grows else _MEAN_REMOVED
    for a in range(axes):
        for b in range(a + 1):
            moments[a, b] -= removed * mean[a] * mean[b] / _SAMPLES
        trace += moments[a, a]
    return trace


@inline_once
def stretch_along_contours(patch: Patch, model: Model, fit: Fit) -> None:
    """Stretch the local coordinates by the slopes of the first value column."""
    axes, metric, stride = fit.axes, patch.moments, patch.raw.shape[1]
    trace = _slope_moments(patch, model, fit)
    strength, volume = (model.local_anisotropy**2 - 1) / trace if trace > 0 else 0.0, 1.0
    for a in range(axes):  # G = LLᵀ, in place
        for b in range(a + 1):
            rest = strength * metric[a, b] + (a == b)
            for k in range(b):
                rest -= metric[a, k] * metric[b, k]
            metric[a, b] = np.sqrt(rest) if a == b else rest / metric[b, b]
        volume *= metric[a, a]
    shrink = volume ** (-1.0 / axes)
    for a in range(axes):  # multiply by Lᵀ; row a needs only the rows from a on
        for b in range(a, axes):
            keep, add = 1.0 if b > a else 0.0, shrink * metric[b, a]
            for i in range(0, fit.points, LANES):
                at = a * stride + i
                store(patch.raw, at, load(patch.raw, at) * keep + load(patch.raw, b * stride + i) * add)
            for axis in range(len(patch.origin)):
                patch.frame[a, axis] = patch.frame[a, axis] * keep + patch.frame[b, axis] * add
