"""`input.covariates`: a trend in them is taken off the values before the fit, and added after it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfpipe.model.steps import Estimate, Places
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.tuning.regression import Regression
from rbfpipe.rbf.tuning.terms import Term

Ranges = tuple[tuple[float, float], ...]  # for each covariate, its lowest and highest value


@dataclass(frozen=True)
class Trend:
    """One field's dependence on the covariates, after its transform. It is straight between its bends."""

    slopes: tuple[float, ...]  # in the middle of each covariate's range. An unhelpful one has 0
    covariance: tuple[float, ...]  # of the slopes and then the bends' changes, row by row
    gain: float  # the share of the root mean square residual that the trend removes
    bends: tuple[tuple[Term, float], ...] = ()  # each with the change of slope past its knot
    ranges: Ranges = ()  # at the points from which the trend was found. Old pickles have none
    stated: tuple[int, ...] = ()  # the covariates whose slopes the user has fixed

    @classmethod
    def of(cls, fit: Regression, terms: Sequence[Term], gain: float, ranges: Ranges) -> "Trend":
        """`terms` begins with each covariate itself."""
        count = len(ranges)
        bends = [terms[number] for number in fit.numbers if number >= count]
        places = [number if number < count else count + bends.index(terms[number]) for number in fit.numbers]
        coefficients, covariance = np.zeros(count + len(bends)), np.zeros((count + len(bends),) * 2)
        coefficients[places], covariance[np.ix_(places, places)] = fit.coefficients, fit.covariance
        changes = tuple(zip(bends, coefficients[count:].tolist(), strict=True))
        return cls(tuple(coefficients[:count].tolist()), _flat(covariance), gain, changes, ranges)

    def limited(self, parents: Mapping[int, int]) -> "Trend":
        """With further bends, so that beyond the ranges only what is borne out within them goes on.

        A curve that a covariate makes with its parent, of which it is a function, is held level. What the
        new bends withhold counts as their error.
        """
        curves = {n for pair in parents.items() if all(self.uses(n) for n in pair) for n in pair}
        ends = [
            self._bend_at_end(Term(covariate, end, side), is_level=covariate in curves)
            for covariate, own_range in enumerate(self.ranges)
            for side, end in zip((-1, 1), own_range, strict=True)
        ]
        ends = [(term, change) for term, change in ends if change]
        known, changes = self._covariances, np.array([change for _, change in ends])
        covariance = np.pad(known, (0, len(ends)))
        covariance[len(known) :, len(known) :] = np.outer(changes, changes)
        return replace(self, covariance=_flat(covariance), bends=(*self.bends, *ends))

    def with_slopes(self, stated: Mapping[int, float]) -> "Trend":
        """With these slopes for covariates that it does not use. They have no error, and hold everywhere."""
        slopes = tuple(stated.get(covariate, slope) for covariate, slope in enumerate(self.slopes))
        return replace(self, slopes=slopes, stated=tuple(stated))

    def to_plain(self) -> tuple[Any, ...]:
        """With no class of ours, for a pickle."""
        bends = tuple((tuple(term), change) for term, change in self.bends)
        return self.slopes, self.covariance, self.gain, bends, self.ranges, self.stated

    @classmethod
    def from_plain(cls, saved: Sequence[Any]) -> "Trend":
        """Old pickles have only the first three or five parts."""
        trend = cls(*saved)
        return replace(trend, bends=tuple((Term(*term), change) for term, change in trend.bends))

    def uses(self, covariate: int) -> bool:
        return any(term.covariate == covariate for _, term, _ in self._terms())

    def knots(self, covariate: int) -> list[float]:
        """Where the slope on this covariate changes, inside its range."""
        own = (term.knot for term, _ in self.bends if term.covariate == covariate)
        low, high = self.ranges[covariate]
        return sorted(knot for knot in own if low < knot < high)

    def standard_error(self, covariate: int) -> float:
        """Of the slope on the covariate with this number."""
        return float(self._covariances[covariate, covariate]) ** 0.5

    def beyond(self, covariates: Floats) -> Floats:
        """How far each place is outside the range of a covariate with a fitted slope, as a share of it."""
        farthest = np.zeros(len(covariates))
        for covariate, (low, high) in enumerate(self.ranges):
            if self.uses(covariate) and covariate not in self.stated and high > low:
                own = covariates[:, covariate]
                farthest = np.fmax(farthest, np.maximum(low - own, own - high) / (high - low))
        return farthest

    def forward(self, values: Floats, places: Places) -> Floats:
        return values - self._at(places.covariates)[..., None]

    def back(self, estimate: Estimate, places: Places) -> Estimate:
        std, gradient = estimate.std, estimate.gradient
        if std is not None and estimate.covariate_surfaces is not None:
            added = np.sqrt(self._variance(places.covariates, estimate.covariate_surfaces))
            # That needs no calibration, so it is divided by the factor that is yet to come.
            std = np.hypot(std, added[:, None] / (estimate.std_factor or 1.0))
        if gradient is not None and places.covariate_gradients is not None:
            gradient = gradient + self._gradient(places.covariates, places.covariate_gradients)[..., None]
        value = estimate.value + self._at(places.covariates)[:, None]
        return estimate._replace(value=value, std=std, gradient=gradient)

    @property
    def _covariances(self) -> Floats:
        size = len(self.slopes) + len(self.bends)
        return np.reshape(self.covariance, (size, size))

    def _terms(self) -> Iterator[tuple[int, Term, float]]:
        """Each term in use, with its place in the covariance and its coefficient."""
        straight = [(Term(covariate), slope) for covariate, slope in enumerate(self.slopes)]
        for place, (term, coefficient) in enumerate([*straight, *self.bends]):
            if coefficient:
                yield place, term, coefficient

    def _bend_at_end(self, end: Term, is_level: bool) -> tuple[Term, float]:
        """The trend goes on at its gentlest slope between the middle of the range and this end.

        If it has turned on the way, its last slope goes on for as far again as it has been seen to hold,
        and then the trend is level.
        """
        bends = [
            bend for bend in self.bends if (bend[0].covariate, bend[0].side) == (end.covariate, end.side)
        ]
        bends.sort(key=lambda bend: end.side * bend[0].knot)
        slopes = np.cumsum([self.slopes[end.covariate], *(change for _, change in bends)]).tolist()
        if is_level:
            return end, -slopes[-1]
        if bends and min(slopes) <= 0 <= max(slopes):
            return end._replace(knot=2 * end.knot - bends[-1][0].knot), -slopes[-1]
        return end, min(slopes, key=abs) - slopes[-1]

    def _at(self, covariates: Floats) -> Floats:
        """The trend, for covariates along the last axis.

        It is summed term by term, since the rounding of a matrix product would depend on the other rows.
        """
        total = np.zeros(covariates.shape[:-1])
        for _, term, coefficient in self._terms():
            total += coefficient * term.at(covariates)
        return total

    def _gradient(self, covariates: Floats, gradients: Floats) -> Floats:
        """(places, dim), by the chain rule from the covariates' `gradients`."""
        total = np.zeros(gradients.shape[:-1])
        for _, term, coefficient in self._terms():
            total += coefficient * term.derivative(covariates)[:, None] * gradients[..., term.covariate]
        return total

    def _variance(self, covariates: Floats, surfaces: Floats) -> Floats:
        """The variance that comes from the errors of the coefficients.

        They matter only where the covariates differ from their own interpolated `surfaces`.
        """
        differences = {place: term.at(covariates) - term.at(surfaces) for place, term, _ in self._terms()}
        total, covariances = np.zeros(len(covariates)), self._covariances
        for one in differences:
            for other in differences:
                total += covariances[one, other] * differences[one] * differences[other]
        return np.maximum(total, 0)


def _flat(matrix: Floats) -> tuple[float, ...]:
    return tuple(matrix.ravel().tolist())
