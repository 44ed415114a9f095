"""The dependence on some covariates under which the points predict each other best.

A surface is linear in its values. So if each point is left out in turn, the residuals of "values less a
trend" are the values' residuals less the same sum of the residuals of the trend's terms. The best
coefficients are then a regression of the one on the others, in which whatever position alone explains has
cancelled.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.tuning.left_out import ROUNDING
from rbfpipe.rbf.tuning.terms import Term

STANDARD_ERRORS = 3.0  # by which a coefficient must differ from 0
# A noisy point enters its neighbours' residuals too. A slope's variance is then up to this many times what
# independent residuals would give.
SHARED_NOISE = 1.5
_POINTS_PER_TERM = 6
_MOST_BENDS = 3
_FOR_A_BEND = 2.7  # standard errors. A missed bend does far more harm than a needless one
_SLIGHT_BEND = 0.2  # of the slope. A smaller change is not worth a term
_NEW_SHARE = 1e-4  # of a term's residuals, which the terms before it must leave unexplained
_LEVERAGE = 4.0  # in typical residuals of a covariate. A point beyond it counts for less
_BISQUARE = 7.0  # in typical residuals. It is wider than usual, since real fields have heavy tails
_ITERATIONS = 15  # with each of the two weightings


class Residuals(NamedTuple):
    """Of points that were left out in turn: one value's, and those of the terms that might explain it."""

    response: Floats  # (points,)
    predictors: Floats  # (points, terms)
    stations: Ints  # (points,). Points with the same number may share an error, such as that of a site
    terms: Sequence[Term]  # first each covariate itself, in order, and then the bends
    derived: Sequence[int] = ()  # the covariates that are functions of an earlier one, as a square is

    @property
    def station_count(self) -> int:
        return len(np.unique(self.stations))

    def after(self, slopes: Mapping[int, float]) -> "Residuals":
        """What is left to fit once these covariates have these slopes. Their terms become 0."""
        if not slopes:
            return self
        response = self.response - self.predictors[:, list(slopes)] @ list(slopes.values())
        is_open = [term.covariate not in slopes for term in self.terms]
        return self._replace(response=response, predictors=self.predictors * is_open)

    def gain(self, left: Floats) -> float:
        """The share of the root mean square residual that a trend removes, if it leaves these."""
        size = np.linalg.norm(self.response)
        return float(1 - np.linalg.norm(left) / size) if size else 0.0

    def left_by(self, fit: "Regression") -> Floats:
        return self.response - self.predictors[:, fit.numbers] @ fit.coefficients


class Regression(NamedTuple):
    numbers: list[int]  # of the terms that are used
    coefficients: Floats
    covariance: Floats

    @classmethod
    def empty(cls) -> "Regression":
        return cls([], np.zeros(0), np.zeros((0, 0)))

    def take(self, is_kept: Flags) -> "Regression":
        numbers = [number for number, flag in zip(self.numbers, is_kept, strict=True) if flag]
        return Regression(numbers, self.coefficients[is_kept], self.covariance[np.ix_(is_kept, is_kept)])

    @property
    def squared_scores(self) -> Floats:
        """The square of each coefficient over its standard error."""
        return self.coefficients**2 / np.maximum(np.diag(self.covariance), 1e-300)


def least_score(standard_errors: float, freedom: int) -> float:
    """The squared score that is as rare as so many normal standard errors, with these degrees of freedom.

    This is Wallace's approximation to Student's distribution.
    """
    return freedom * math.expm1(standard_errors**2 / max(freedom - 0.5, 0.5))


def choose_terms(residuals: Residuals, given: Sequence[int] = (), doubt: float | None = None) -> Regression:
    """A fit of the `given` terms, and of those others that are certain.

    With a `doubt`, another must differ from 0 by that many standard errors, allowing for `SHARED_NOISE`.
    """
    if not residuals.response.any():
        return Regression.empty()
    stations = residuals.station_count
    most = max(stations // _POINTS_PER_TERM, len(given))
    straight = [number for number, term in enumerate(residuals.terms) if not term.side]
    tried = [*given, *(number for number in straight if number not in given)]
    usable = independent(residuals.predictors, tried)[:most]
    # Squares wait, or they would hide a bend that fits better.
    squares = [number for number in usable if number in residuals.derived and number not in given]
    fit = robust_fit(residuals, [number for number in usable if number not in squares])
    strict = SHARED_NOISE * least_score(doubt or _FOR_A_BEND, stations - len(usable) - 1)
    for _ in range(min(_MOST_BENDS, most - len(usable))):
        if not (bent := _with_a_bend(residuals, fit, strict)):
            break
        fit = bent
    if squares:
        fit = robust_fit(residuals, independent(residuals.predictors, fit.numbers + squares))

    least = strict if doubt else STANDARD_ERRORS**2
    while True:
        scores = dict(zip(fit.numbers, fit.squared_scores.tolist(), strict=True))
        weak = [number for number in fit.numbers if number not in given and scores[number] <= least]
        if not weak:
            return fit
        # A square goes before the covariate itself, which is the safer of the two to extrapolate.
        weakest = min(weak, key=lambda number: (number not in residuals.derived, scores[number]))
        fit = robust_fit(residuals, [number for number in fit.numbers if number != weakest])


def independent(predictors: Floats, numbers: Sequence[int]) -> list[int]:
    """Those of these predictors that are neither zero nor a mix of earlier ones."""
    kept: list[int] = []
    for number in numbers:
        tried = predictors[:, [*kept, number]]
        if len(tried) <= len(kept):
            break
        if not tried[:, -1].any():
            continue
        # The last diagonal entry of R is the length of the part that the earlier columns cannot explain.
        unexplained = abs(np.linalg.qr(tried / np.linalg.norm(tried, axis=0)).R[-1, -1])
        if unexplained > _NEW_SHARE:
            kept.append(number)
    return kept


def _with_a_bend(residuals: Residuals, fit: Regression, least: float) -> Regression | None:
    """The fit with the bend that helps most, if its squared score is above `least` and it is not slight."""
    bent = fit
    for _ in range(2):  # the straight fit takes the points past a bend for blunders, which misplaces the bend
        number, rough_score = _best_bend(residuals, fit.numbers, residuals.left_by(bent))
        if rough_score < least / 4:
            return None
        if bent.numbers != [*fit.numbers, number]:
            bent = robust_fit(residuals, [*fit.numbers, number])
    slope = dict(zip(bent.numbers, bent.coefficients.tolist(), strict=True)).get(
        residuals.terms[number].covariate, 0
    )
    is_slight = abs(bent.coefficients[-1]) < _SLIGHT_BEND * abs(slope)
    return bent if bent.squared_scores[-1] > least and not is_slight else None


def _best_bend(residuals: Residuals, numbers: list[int], errors: Floats) -> tuple[int, float]:
    """The bend that adds most to these terms, and its rough squared score. Large `errors` count for less."""
    bends = [number for number, term in enumerate(residuals.terms) if term.side and number not in numbers]
    if not bends or not numbers:
        return 0, 0.0
    scores = np.abs(errors) / _typical_size(errors)
    roots = np.sqrt(_leverage_weights(residuals, numbers) / np.maximum(scores, 1))[:, None]
    weighted = roots * np.column_stack([residuals.response, residuals.predictors[:, bends]])
    basis = np.linalg.qr(roots * residuals.predictors[:, numbers]).Q
    unexplained = weighted - basis @ (basis.T @ weighted)
    response, candidates = unexplained[:, 0], unexplained[:, 1:]
    lengths = np.linalg.norm(candidates, axis=0)
    is_new = lengths > _NEW_SHARE * np.linalg.norm(weighted[:, 1:], axis=0)
    gains = (response @ candidates / np.where(is_new, lengths, np.inf)) ** 2
    return bends[gains.argmax()], float(gains.max() / max(np.mean(response**2), 1e-300))


def _typical_size(numbers: Floats) -> float:
    """A robust standard deviation of the numbers that are not zero."""
    return MEDIAN_TO_STD * float(np.median(np.abs(numbers[numbers != 0]))) if numbers.any() else 1.0


def _leverage_weights(residuals: Residuals, numbers: Sequence[int]) -> Floats:
    """A bend goes by its covariate, since its own residuals are nearly 0 at most points."""
    columns = residuals.predictors[:, sorted({residuals.terms[number].covariate for number in numbers})]
    sizes = np.array([_typical_size(column) for column in columns.T])
    return 1 / np.maximum(np.abs(columns / sizes).max(axis=1) / _LEVERAGE, 1) ** 2


def robust_fit(residuals: Residuals, numbers: list[int]) -> Regression:
    """Of the terms with these numbers. Blunders in the value or in a covariate do not sway it."""
    if not numbers:
        return Regression.empty()
    response, predictors = residuals.response, residuals.predictors[:, numbers]
    sizes = np.linalg.norm(predictors, axis=0)
    predictors = predictors / sizes
    least_size = ROUNDING * _typical_size(response)
    next_weights = leverage_weights = _leverage_weights(residuals, numbers)
    for iteration in range(2 * _ITERATIONS):
        weights = next_weights
        inverse = np.linalg.pinv((predictors.T * weights) @ predictors, hermitian=True)
        coefficients = inverse @ ((predictors.T * weights) @ response)
        errors = response - predictors @ coefficients
        scores = np.abs(errors) / max(_typical_size(errors), least_size)
        if iteration < _ITERATIONS:  # Huber's weights have one optimum, from which the bisquare then starts
            next_weights = leverage_weights / np.maximum(scores, 1)
        else:
            next_weights = leverage_weights * np.maximum(1 - (scores / _BISQUARE) ** 2, 0) ** 2
    covariance = inverse @ _scatter(predictors, errors, weights, residuals.stations) @ inverse
    stations = residuals.station_count
    covariance *= stations / max(stations - len(numbers), 1)
    return Regression(numbers, coefficients / sizes, covariance / np.outer(sizes, sizes))


def _scatter(predictors: Floats, errors: Floats, weights: Floats, stations: Ints) -> Floats:
    """The covariance of Σ weight · error · predictors: the filling of a sandwich estimate.

    That estimate suits uneven errors. But it would trust a slope that rests on a few points, which it fits
    too well, so no squared error counts as less than the mean one. The part of a station's errors that
    recurs does not average out.
    """
    sizes = np.sqrt(np.maximum(errors**2, np.average(errors**2, weights=weights)))
    by_point = predictors * (weights * sizes)[:, None]
    _, stations, counts = np.unique(stations, return_inverse=True, return_counts=True)
    by_station = np.column_stack([np.bincount(stations, column) for column in by_point.T])
    recurring = recurring_share(weights * errors, stations, float(counts @ (counts - 1)) / len(errors))
    return (1 - recurring) * by_point.T @ by_point + recurring * by_station.T @ by_station


def recurring_share(errors: Floats, stations: Ints, others: float) -> float:
    """The mean correlation of an error with so many `others`, of which only its own station's count."""
    squares = float(errors @ errors)
    if not squares or not others:
        return 0.0
    totals = np.bincount(np.unique(stations, return_inverse=True)[1], errors)
    return float(np.clip((totals @ totals - squares) / (others * squares), 0, 1))
