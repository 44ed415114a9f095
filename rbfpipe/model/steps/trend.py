"""`input.covariates`: a linear trend in them is taken off the values before the fit, and added after it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbfpipe.model.steps import Estimate, Places
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.tuning.regression import find_slopes


@dataclass(frozen=True)
class Trend:
    """One field's dependence on the covariates, after its transform. An unhelpful covariate has slope 0."""

    slopes: tuple[float, ...]
    covariance: tuple[float, ...]  # of the slopes, row by row
    gain: float  # the share of the root mean square residual that the trend removes

    @classmethod
    def fit(
        cls, index: Index, columns: Columns, sphere_radius: float, values: Sequence[int]
    ) -> list["Trend"]:
        """The trend of each of the index's values that have these data numbers."""
        found = find_slopes(index, sphere_radius, values, columns.covariate_numbers(index.top.rows))
        return [
            cls(tuple(one.slopes.tolist()), tuple(one.covariance.ravel().tolist()), one.gain) for one in found
        ]

    def standard_error(self, covariate: int) -> float:
        """Of the slope on the covariate with this number."""
        return self._covariance_of(covariate, covariate) ** 0.5

    def forward(self, values: Floats, places: Places) -> Floats:
        return values - self._at(places.covariates)[..., None]

    def back(self, estimate: Estimate, places: Places) -> Estimate:
        std, gradient = estimate.std, estimate.gradient
        if std is not None and estimate.covariate_surfaces is not None:
            # A slope's error matters only where the covariate differs from its own interpolated surface.
            added = np.sqrt(self._variance(places.covariates - estimate.covariate_surfaces))
            # That needs no calibration, so it is divided by the factor that is yet to come.
            std = np.hypot(std, added[:, None] / (estimate.std_factor or 1.0))
        if gradient is not None and places.covariate_gradients is not None:
            gradient = gradient + self._at(places.covariate_gradients)[..., None]
        value = estimate.value + self._at(places.covariates)[:, None]
        return estimate._replace(value=value, std=std, gradient=gradient)

    def _at(self, covariates: Floats) -> Floats:
        """The trend, for covariates along the last axis.

        It is summed term by term, since the rounding of a matrix product would depend on the other rows.
        """
        total = np.zeros(covariates.shape[:-1])
        for number in np.flatnonzero(self.slopes):
            total += self.slopes[number] * covariates[..., number]
        return total

    def _variance(self, covariates: Floats) -> Floats:
        """The variance of `_at` that comes from the error of the slopes."""
        used = np.flatnonzero(self.slopes).tolist()
        total = np.zeros(len(covariates))
        for one in used:
            for other in used:
                total += self._covariance_of(one, other) * covariates[:, one] * covariates[:, other]
        return np.maximum(total, 0)

    def _covariance_of(self, one: int, other: int) -> float:
        return self.covariance[one * len(self.slopes) + other]
