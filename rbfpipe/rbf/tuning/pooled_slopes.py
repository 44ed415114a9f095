"""One value's dependence on the covariates at all its time steps, and each step's departure from that.

A step's own coefficients are the pooled ones, plus a real departure, plus noise. So the best estimate keeps
the share spread / (spread + noise) of their difference, where the *spread* is the covariance of the real
departures. A step that differs far more than both explain, as on a day with an inversion, keeps its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.tuning.regression import (
    SHARED_NOISE,
    STANDARD_ERRORS,
    Regression,
    Residuals,
    choose_terms,
    independent,
    least_score,
    recurring_share,
    robust_fit,
)

# Points beyond the number of terms that tell nothing of a fit's error, since a robust fit can pass close to
# so many by chance. A step with no more has no fit of its own.
_FITTED_BY_CHANCE = 4
_LEAST_FRESH = 0.05  # even the same stations never repeat their errors exactly
_ITERATIONS = 10


class Pooled(NamedTuple):
    fit: Regression
    spread: Floats
    fresh: float  # the share of the variance of a step's own fit that other steps do not repeat
    steps: int


def pool(steps: Sequence[Residuals]) -> Pooled:
    """Of two or more steps, which have the same terms."""
    stacked = steps[0]._replace(
        response=np.concatenate([step.response for step in steps]),
        predictors=np.concatenate([step.predictors for step in steps]),
        stations=np.concatenate([step.stations for step in steps]),
    )
    fit = choose_terms(stacked)
    # A slope that changes its sign with the season may be nothing on the whole, and yet matter at each step.
    left_out = [n for n, term in enumerate(stacked.terms) if not term.side and n not in fit.numbers]
    numbers = independent(stacked.predictors, fit.numbers + left_out)
    if len(numbers) > len(fit.numbers):
        varies = _Departures.of(steps, numbers).vary()
        numbers = [n for n, flag in zip(numbers, varies, strict=True) if flag or n in fit.numbers]
        fit = fit if numbers == fit.numbers else robust_fit(stacked, numbers)
    departures = _Departures.of(steps, fit.numbers)
    return Pooled(fit, departures.spread(), departures.fresh, len(steps))


def fit_of_step(step: Residuals, pooled: Pooled) -> Regression:
    """The numbers of the pooled terms must mean the same in the step's residuals."""
    common, spread = pooled.fit, pooled.spread
    if len(step.response) > _FITTED_BY_CHANCE and not step.response.any():  # such as a dry day
        return Regression.empty()
    seen = independent(step.predictors, common.numbers)
    if not _can_fit(step, seen):
        return common._replace(covariance=common.covariance + spread)
    if seen != common.numbers:
        return _with_unseen_terms(step, pooled, np.isin(common.numbers, seen))
    # Among many steps, chance alone would take some past the usual limit.
    doubt = math.sqrt(STANDARD_ERRORS**2 + 2 * math.log(pooled.steps))
    own = choose_terms(step, common.numbers, doubt)
    if own.numbers != common.numbers or not own.numbers:
        return own

    difference, noise = own.coefficients - common.coefficients, _noise(step, own)
    share = spread @ _inverse(spread + pooled.fresh * noise)
    coefficients = common.coefficients + share @ difference
    covariance = common.covariance + spread - share @ spread
    # The step's share of the rest rises from 0 at the limit, so that no small change in the data flips it.
    limit = least_score(doubt, step.station_count - len(own.numbers)) + 2 * (len(own.numbers) - 1)
    score = float(difference @ _inverse(spread + noise) @ difference)
    alone = 1 - (limit / max(score, limit)) ** 2
    return Regression(
        own.numbers,
        (1 - alone) * coefficients + alone * own.coefficients,
        (1 - alone) * covariance + alone * own.covariance,
    )


def _with_unseen_terms(step: Residuals, pooled: Pooled, is_seen: Flags) -> Regression:
    """The terms of which a step shows nothing, such as a bend above all its stations, stay as pooled."""
    common, spread = pooled.fit, pooled.spread
    unseen = common._replace(covariance=common.covariance + spread).take(~is_seen)
    rest = pooled._replace(fit=common.take(is_seen), spread=spread[np.ix_(is_seen, is_seen)])
    own = fit_of_step(step._replace(response=step.left_by(unseen)), rest)
    covariance = np.pad(own.covariance, (0, len(unseen.numbers)))
    covariance[len(own.numbers) :, len(own.numbers) :] = unseen.covariance
    return Regression(
        own.numbers + unseen.numbers, np.append(own.coefficients, unseen.coefficients), covariance
    )


def _can_fit(step: Residuals, numbers: list[int]) -> bool:
    has_points = step.station_count > len(numbers) + _FITTED_BY_CHANCE
    return has_points and independent(step.predictors, numbers) == numbers


def _noise(step: Residuals, own: Regression) -> Floats:
    """The covariance of a step's own fit, allowing for what flatters it."""
    spare = step.station_count - len(own.numbers)
    return own.covariance * SHARED_NOISE * spare / (spare - _FITTED_BY_CHANCE)


def _inverse(covariance: Floats) -> Floats:
    """Whatever the units of the terms are."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-150))
    scale = np.outer(sizes, sizes)
    return np.linalg.pinv(covariance / scale, hermitian=True) / scale


class _Departures(NamedTuple):
    """The own fits of those steps that can have one."""

    coefficients: Floats  # (steps, terms)
    covariances: Floats  # (steps, terms, terms): their noise
    fresh: float

    @classmethod
    def of(cls, steps: Sequence[Residuals], numbers: list[int]) -> "_Departures":
        steps, count = [step for step in steps if _can_fit(step, numbers)], len(numbers)
        if len(steps) < 2 or not numbers:
            return cls(np.zeros((0, count)), np.zeros((0, count, count)), 1.0)
        fits = [robust_fit(step, numbers) for step in steps]
        # Signs, since blunders do not sway them. For normal errors, a sine gives the correlation back.
        signs = np.concatenate([np.sign(step.left_by(fit)) for step, fit in zip(steps, fits, strict=True)])
        stations = np.concatenate([step.stations for step in steps])
        recurring = math.sin(math.pi / 2 * recurring_share(signs, stations, others=len(steps) - 1))
        return cls(
            np.array([fit.coefficients for fit in fits]),
            np.array([_noise(step, fit) for step, fit in zip(steps, fits, strict=True)]),
            max(1 - recurring, _LEAST_FRESH),
        )

    def vary(self) -> list[bool]:
        """Whether each term by itself differs between the steps by more than its noise."""
        alone = (
            self._replace(
                coefficients=self.coefficients[:, [n]], covariances=self.covariances[:, [n]][:, :, [n]]
            )
            for n in range(self.coefficients.shape[1])
        )
        return [bool(own.spread(STANDARD_ERRORS).any()) for own in alone]

    def spread(self, standard_errors: float = 1.0) -> Floats:
        """The covariance between the steps, less their noise and so many standard errors of that.

        Precise steps count for more, and those that are far from all the others do not count.
        """
        steps, count = self.coefficients.shape
        spread = np.zeros((count, count))
        if not steps:
            return spread
        differences = self.coefficients - np.median(self.coefficients, axis=0)
        for _ in range(_ITERATIONS):
            inverses = np.array([_inverse(spread + covariance) for covariance in self.covariances])
            scores = np.einsum("si,sij,sj->s", differences, inverses, differences)
            is_usual = scores <= max((STANDARD_ERRORS + math.sqrt(count)) ** 2, np.median(scores) * 4)
            sizes = np.einsum("sij,ij->s", spread + self.covariances, np.median(inverses, axis=0))
            weights = is_usual / np.maximum(sizes / max(np.median(sizes), 1e-300), 1) ** 2
            weights /= weights.sum()
            differences = self.coefficients - weights @ self.coefficients
            freedom = max(1 / (weights @ weights) - 1, 1)
            scatter = (differences.T * weights) @ differences * (freedom + 1) / freedom
            noise = self.fresh * np.tensordot(weights, self.covariances, 1)
            spread = _excess(scatter, noise * (1 + standard_errors * math.sqrt(2 * count / freedom)))
        return spread


def _excess(scatter: Floats, noise: Floats) -> Floats:
    """The one covariance less the other, in those directions in which it is larger."""
    sizes = np.sqrt(np.maximum(np.diag(scatter + noise), 1e-150))
    scale = np.outer(sizes, sizes)
    # With the total as the unit, both matrices are diagonal along the same axes.
    lengths, axes = np.linalg.eigh((scatter + noise) / scale)
    roots = np.sqrt(np.maximum(lengths, 1e-12))
    excesses, directions = np.linalg.eigh((axes / roots).T @ ((scatter - noise) / scale) @ (axes / roots))
    back = (axes * roots) @ directions
    return (back * np.maximum(excesses, 0)) @ back.T * scale
