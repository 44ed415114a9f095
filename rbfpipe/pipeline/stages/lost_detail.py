"""How much of a field's variation inside a cell the surface has smoothed away.

For a plain field that loss leaves the cell's mean alone. For a field that was fitted as a logarithm or a
root, it would lower the mean, so the transform is told of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fitted import FittedField
from rbfpipe.model.steps import Estimate
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.kinds import NUMBERS, weighted_sum
from rbfpipe.rbf.nearest import nudged
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.space import Space
from rbfpipe.space.cells import quadrature

_MOST_LOST = 1.5  # kriging deviations, which are not calibrated and may be too small


class NearestPoints(NamedTuple):
    """The point that is nearest to each sample of some cells."""

    data: Floats  # (cells, samples, columns)
    weights: Floats  # (cells, samples). They are 0 where that point is more than half a cell away


def is_curved(fitted: FittedField) -> bool:
    """Whether the field is a number whose way back to the user's units is not a straight line."""
    return fitted.field.kind == NUMBERS and fitted.field.transform is not None


def nearest_points(
    index: Index, space: Space, steps: Sequence[float], cells: Floats, counts: Sequence[int]
) -> NearestPoints:
    """`steps` are the grid's, and `counts` the number of samples along each axis of a cell."""
    samples, weights = quadrature(cells, counts, space.sphere)
    spacing = typical_spacing(index, space.free_dim)
    distances, rows = index.nearest(nudged(space.embed(samples), spacing), bounded=True)
    half_width = space.fit_lengths(steps)[:2].max() / 2
    weights = np.where(distances.reshape(weights.shape) <= half_width, weights, 0.0)
    totals = weights.sum(axis=1, keepdims=True)
    data = Columns(space.fit_dim).data(rows)
    return NearestPoints(data.reshape(*weights.shape, -1), weights / np.where(totals > 0, totals, 1.0))


def with_lost_detail(estimate: Estimate, fitted: FittedField, nearest: NearestPoints) -> Estimate:
    """The loss is the variance of the nearest points' values over the cell, less that of the surface.

    On a field that the points resolve, this difference is mere chance, so it counts for no more than the
    surface's own error allows.
    """
    assert estimate.std is not None
    weights = nearest.weights

    def variance_in_each_cell(values: Floats) -> Floats:
        values = np.where(weights > 0, values.reshape(weights.shape), 0.0)
        return weighted_sum((values - weighted_sum(values, weights)[:, None]) ** 2, weights)

    of_the_points = variance_in_each_cell(nearest.data[..., fitted.field.first])
    lost = np.fmax(of_the_points - variance_in_each_cell(estimate.value), 0.0)
    at_samples = np.repeat(np.sqrt(lost), weights.shape[1])[:, None]
    return estimate._replace(lost_detail=np.fmin(at_samples, _MOST_LOST * estimate.std))
