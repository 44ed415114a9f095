"""How far some points lie from the surface through the others. `regression` finds slopes from that."""

from collections.abc import Sequence

import numpy as np

from rbfpipe.rbf.cleaning.sampling import sample_rows
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.estimator import Rbf, surface_dim
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.tuning.choose import untuned_method
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_RANK, CrossValidation, HoleSample
from rbfpipe.rbf.tuning.holes import Holes

ROUNDING = 1e-9  # of a column's size
_MOST_POINTS = 2000  # that are left out in turn
_MANY_POINTS = 10**6  # keeps the patches at their usual size, since each point gets fits of its own
_NUGGET = 0.1  # in point spacings. It keeps the noise of close neighbours from swinging the residuals


def left_out_residuals(index: Index, sphere_radius: float, data_numbers: Sequence[int]) -> Floats:
    """(points, columns): the residuals in these columns, of a sample of points that are left out in turn."""
    rows = sample_rows(index)
    rows = rows[:: 1 + len(rows) // _MOST_POINTS]
    positions = Columns(index.lattice.dim).positions(rows)
    holes = Holes(np.column_stack([positions, np.zeros(len(rows))]), rows)  # each hides only its own point
    validator = CrossValidation([HoleSample(index, holes, np.array([data_numbers]))], sphere_radius)

    dim = surface_dim(index, sphere_radius)
    smoothing = _NUGGET * typical_spacing(index, dim) / (typical_variance(index) or 1.0)
    method = untuned_method({"kernel": "linear", "degree": 0, "smoothing": smoothing}, dim, _MANY_POINTS)
    residuals = validator.observed - validator.predict(Rbf(method), ENOUGH_TO_RANK).value
    residuals = residuals[np.isfinite(residuals).all(axis=1)]
    residuals[np.abs(residuals) <= ROUNDING * np.abs(validator.observed).max(axis=0)] = 0.0
    return residuals
