"""The slopes on some covariates under which the points predict each other best.

A surface is linear in its values. So if each point is left out in turn, the residuals of "values less a
trend" are the values' residuals less the same trend in the covariates' residuals. The best slopes are then a
regression of the one on the others, in which whatever position alone explains has cancelled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.tuning.left_out import ROUNDING, left_out_residuals

_POINTS_PER_SLOPE = 6
_STANDARD_ERRORS = 3.0  # by which a slope must differ from 0
_NEW_SHARE = 1e-4  # of a covariate's residuals, which the covariates before it must leave unexplained
_LEVERAGE = 4.0  # in typical residuals of a covariate. A point beyond it counts for less
_BISQUARE = 7.0  # in typical residuals. It is wider than usual, since real fields have heavy tails
_ITERATIONS = 15  # with each of the two weightings


class Slopes(NamedTuple):
    """A covariate that is left out has zeros."""

    slopes: Floats
    covariance: Floats
    gain: float  # the share of the root mean square residual that the slopes remove


def find_slopes(index: Index, sphere_radius: float, values: Sequence[int], covariates: Ints) -> list[Slopes]:
    """For each of the values, its slopes on the covariates. Both are given by their data numbers."""
    residuals = left_out_residuals(index, sphere_radius, [*values, *covariates])
    of_values, of_covariates = residuals[:, : len(values)], residuals[:, len(values) :]
    return [_regress(of_value, of_covariates) for of_value in of_values.T]


def _regress(response: Floats, predictors: Floats) -> Slopes:
    """Leaves out the least certain predictor until all that remain are certain."""
    count = predictors.shape[1]
    slopes, covariance = np.zeros(count), np.zeros((count, count))
    most = len(response) // _POINTS_PER_SLOPE if response.any() else 0
    kept = _independent(predictors)[:most]
    while len(kept):
        found, found_covariance = _robust_fit(response, predictors[:, kept])
        relative_errors = np.sqrt(np.diag(found_covariance)) / np.maximum(np.abs(found), 1e-300)
        if relative_errors.max() < 1 / _STANDARD_ERRORS:
            slopes[kept] = found
            covariance[np.ix_(kept, kept)] = found_covariance
            gain = 1 - np.linalg.norm(response - predictors @ slopes) / np.linalg.norm(response)
            return Slopes(slopes, covariance, float(gain))
        kept = np.delete(kept, relative_errors.argmax())
    return Slopes(slopes, covariance, gain=0.0)


def _independent(predictors: Floats) -> Ints:
    """The numbers of the predictors that are neither zero nor a mix of earlier ones."""
    kept: list[int] = []
    for number in np.flatnonzero(predictors.any(axis=0)).tolist():
        tried = predictors[:, [*kept, number]]
        if len(tried) <= len(kept):
            break
        # The last diagonal entry of R is the length of the part that the earlier columns cannot explain.
        unexplained = abs(np.linalg.qr(tried / np.linalg.norm(tried, axis=0)).R[-1, -1])
        if unexplained > _NEW_SHARE:
            kept.append(number)
    return np.array(kept, np.int64)


def _typical_size(numbers: Floats) -> float:
    """A robust standard deviation of the numbers that are not zero."""
    return MEDIAN_TO_STD * float(np.median(np.abs(numbers[numbers != 0]))) if numbers.any() else 1.0


def _robust_fit(response: Floats, predictors: Floats) -> tuple[Floats, Floats]:
    """The slopes and their covariance. Blunders in the response or in a predictor do not sway them."""
    sizes = np.array([_typical_size(column) for column in predictors.T])
    predictors = predictors / sizes
    leverage_weights = 1 / np.maximum(np.abs(predictors).max(axis=1) / _LEVERAGE, 1) ** 2
    next_weights = leverage_weights
    for iteration in range(2 * _ITERATIONS):
        weights = next_weights
        inverse = np.linalg.pinv((predictors.T * weights) @ predictors, hermitian=True)
        slopes = inverse @ (predictors.T * weights) @ response
        residuals = response - predictors @ slopes
        scores = np.abs(residuals) / max(_typical_size(residuals), ROUNDING * _typical_size(response))
        if iteration < _ITERATIONS:  # Huber's weights have one optimum, from which the bisquare then starts
            next_weights = leverage_weights / np.maximum(scores, 1)
        else:
            next_weights = leverage_weights * np.maximum(1 - (scores / _BISQUARE) ** 2, 0) ** 2
    # The sandwich estimate suits uneven errors. But it would trust a slope that rests on a few points, which
    # it fits too well, so no squared residual counts as less than the mean one.
    squares = np.maximum(residuals**2, np.average(residuals**2, weights=weights))
    covariance = inverse @ (predictors.T * weights**2 * squares) @ predictors @ inverse
    covariance = covariance * len(response) / (len(response) - len(slopes))
    return slopes / sizes, covariance / np.outer(sizes, sizes)
