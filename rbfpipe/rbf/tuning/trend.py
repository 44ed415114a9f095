"""Covariates: the linear trend in them under which the points predict each other best.

A surface is linear in its values. So if each point is left out in turn, the misses of the values less a trend
are the values' misses less that trend in the covariates' misses. The best slopes are then a regression of the
one on the others, in which whatever position alone explains has cancelled.
"""

from collections.abc import Sequence

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.cleaning.outliers import sample_runs
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.density import typical_spacing, typical_variance
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.trend import Trend
from rbfpipe.rbf.tuning.choose import untuned_method
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, Sample

_MOST_POINTS = 2000  # left out in turn
_POINTS_PER_SLOPE = 6
_NUGGET = 0.1  # in spacings; keeps close neighbours' noise from swinging the misses
_STANDARD_ERRORS = 3.0  # by which a slope must differ from 0
_ROUNDING = 1e-9  # of a column's size
_NEW_SHARE = 1e-4  # of a covariate's misses, which those before it must leave unexplained
_LEVERAGE = 4.0  # in typical misses of a covariate; a point beyond counts for less
_BISQUARE = 7.0  # in typical residuals; wider than usual, since real fields have heavy tails
_ITERATIONS = 15  # of each of the two weightings


def find_trends(index: Index, sphere_radius: float, columns: Sequence[int], covariates: int) -> list[Trend]:
    """One for each of these value columns. The covariates are the index's last columns."""
    dim, surface_dim = index.lattice.dim, index.lattice.dim - bool(sphere_radius)
    rows = np.concatenate([index.rows(run.start, run.stop) for run in sample_runs(index.count)])
    rows, width = rows[:: 1 + len(rows) // _MOST_POINTS], rows.shape[1] - dim - 1
    used = np.array([*columns, *range(width - covariates, width)])
    holes = np.column_stack([rows[:, :dim], np.zeros(len(rows))])
    validator = CrossValidation([Sample(index, holes, rows, used[None])], sphere_radius)
    smoothing = _NUGGET * typical_spacing(index, surface_dim) / (typical_variance(index) or 1.0)
    method = untuned_method({"kernel": "linear", "degree": 0, "smoothing": smoothing}, surface_dim, 10**6)
    misses = validator.observed - validator.predict(method, np.arange(len(used)), 0, len(rows)).value
    misses = misses[np.isfinite(misses).all(axis=1)]
    misses[np.abs(misses) <= _ROUNDING * np.abs(validator.observed).max(axis=0)] = 0.0
    return [_regress(own, misses[:, -covariates:]) for own in misses[:, :-covariates].T]


def _regress(own: Floats, others: Floats) -> Trend:
    """Leaves out the least certain covariate until all are certain."""
    count = others.shape[1]
    slopes, covariance = np.zeros(count), np.zeros((count, count))
    kept = _independent(others)[: len(own) // _POINTS_PER_SLOPE if own.any() else 0]
    while len(kept):
        found, errors = _robust_fit(own, others[:, kept])
        doubts = np.sqrt(np.diag(errors)) / np.maximum(np.abs(found), 1e-300)
        if doubts.max() < 1 / _STANDARD_ERRORS:
            slopes[kept], covariance[np.ix_(kept, kept)] = found, errors
            break
        kept = np.delete(kept, doubts.argmax())
    gain = 1 - np.linalg.norm(own - others @ slopes) / np.linalg.norm(own) if slopes.any() else 0.0
    return Trend(tuple(slopes.tolist()), tuple(covariance.ravel().tolist()), float(gain))


def _independent(columns: Floats) -> Ints:
    """Those that are neither zero nor a mix of earlier ones."""
    kept: list[int] = []
    for k in np.flatnonzero(columns.any(axis=0)).tolist():
        units = columns[:, [*kept, k]] / np.linalg.norm(columns[:, [*kept, k]], axis=0)
        if len(units) > len(kept) and abs(np.linalg.qr(units).R[-1, -1]) > _NEW_SHARE:
            kept.append(k)
    return np.array(kept, np.int64)


def _typical(numbers: Floats) -> float:
    """A robust size of those that are not zero."""
    return MEDIAN_TO_STD * float(np.median(np.abs(numbers[numbers != 0]))) if numbers.any() else 1.0


def _robust_fit(own: Floats, others: Floats) -> tuple[Floats, Floats]:
    """The slopes and their covariance. Blunders in the value or in a covariate do not sway them."""
    sizes = np.array([_typical(column) for column in others.T])
    others = others / sizes
    weights = trust = 1 / np.maximum(np.abs(others).max(axis=1) / _LEVERAGE, 1) ** 2
    for iteration in range(2 * _ITERATIONS):
        inverse = np.linalg.pinv((others.T * weights) @ others, hermitian=True)
        slopes, used = inverse @ (others.T * weights) @ own, weights
        residuals = own - others @ slopes
        scores = np.abs(residuals) / max(_typical(residuals), _ROUNDING * _typical(own))
        if iteration < _ITERATIONS:  # Huber's weights have one optimum, from which the bisquare starts
            weights = trust / np.maximum(scores, 1)
        else:
            weights = trust * np.maximum(1 - (scores / _BISQUARE) ** 2, 0) ** 2
    # The sandwich estimate suits uneven errors, but trusts a slope that rests on a few points.
    squares = np.maximum(residuals**2, np.average(residuals**2, weights=used))
    errors = inverse @ (others.T * used**2 * squares) @ others @ inverse * len(own) / (len(own) - len(slopes))
    return slopes / sizes, errors / np.outer(sizes, sizes)
