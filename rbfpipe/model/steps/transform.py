"""`method.transform`: the scale on which a value is fitted."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rbfpipe.model.steps import Estimate, Places
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.kinds import DEGREES, RADIANS, Angles

_UNKNOWN_DIRECTION = 12**-0.5  # in turns: the standard deviation of a direction that could be any


@dataclass(frozen=True)
class Transform:
    """What all transforms share. Each gives its function, its inverse, and the derivative of the inverse."""

    name: ClassVar[str]
    needs: ClassVar[str] = ""  # what `refuses` asks of a value, and the remedy

    def refuses(self, values: Floats) -> Flags:
        return np.zeros(values.shape, bool)

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        """The variance on the scale of the fit, of values that have this standard error."""
        raise NotImplementedError

    def forward(self, values: Floats, places: Places) -> Floats:
        raise NotImplementedError

    def back(self, estimate: Estimate, places: Places) -> Estimate:
        fitted, std, gradient = estimate.value, estimate.std, estimate.gradient
        if std is not None:
            std = self._std(fitted, std)
        if gradient is not None:  # by the chain rule
            gradient = (gradient * self._derivative(fitted)[:, None]).sum(axis=-1, keepdims=True)
        detail = estimate.lost_detail
        value = self._inverse(fitted) if detail is None else self._mean(fitted, detail)
        return estimate._replace(value=value, std=std, gradient=gradient, lost_detail=None)

    def _inverse(self, fitted: Floats) -> Floats:
        raise NotImplementedError

    def _mean(self, fitted: Floats, std: Floats) -> Floats:
        """The mean of the inverse, for numbers that scatter about the fitted ones by this much."""
        return self._inverse(fitted)

    def _derivative(self, fitted: Floats) -> Floats:
        """Of the inverse, by each fitted column."""
        raise NotImplementedError

    def _std(self, fitted: Floats, std: Floats) -> Floats:
        """The standard deviation of the inverse, to first order."""
        return np.linalg.norm(self._derivative(fitted) * std, axis=-1, keepdims=True)


@dataclass(frozen=True)
class _Log(Transform):
    name: ClassVar[str] = "log"
    needs: ClassVar[str] = "values above 0. Use transform: sqrt, or replace zeros by half the detection limit"

    def refuses(self, values: Floats) -> Flags:
        return values <= 0

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        return (sigma / values) ** 2

    def forward(self, values: Floats, places: Places) -> Floats:
        return np.log(values)

    def _inverse(self, fitted: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(fitted)

    def _mean(self, fitted: Floats, std: Floats) -> Floats:
        return self._inverse(fitted + std**2 / 2)  # as for a lognormal distribution

    def _derivative(self, fitted: Floats) -> Floats:
        return self._inverse(fitted)


@dataclass(frozen=True)
class _Sqrt(Transform):
    name: ClassVar[str] = "sqrt"
    needs: ClassVar[str] = "values of 0 or more. If that number marks missing data, declare it as missing"

    def refuses(self, values: Floats) -> Flags:
        return values < 0

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        """From a difference, since the derivative of the root is infinite at 0."""
        return (np.sqrt(values + sigma) - np.sqrt(values)) ** 2

    def forward(self, values: Floats, places: Places) -> Floats:
        return np.sqrt(values)

    def _inverse(self, fitted: Floats) -> Floats:
        return np.maximum(fitted, 0) ** 2

    def _mean(self, fitted: Floats, std: Floats) -> Floats:
        return self._inverse(fitted) + std**2

    def _derivative(self, fitted: Floats) -> Floats:
        return 2 * np.maximum(fitted, 0)

    def _std(self, fitted: Floats, std: Floats) -> Floats:
        """To second order, or a fit of 0 would claim to be certain."""
        return np.hypot(super()._std(fitted, std), 2**0.5 * std**2)


@dataclass(frozen=True)
class _Angle(Transform):
    """Angles, fitted as their cosine and sine."""

    name: ClassVar[str] = "angle"

    unit: Angles

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        return self.unit.to_radians(sigma) ** 2

    def forward(self, values: Floats, places: Places) -> Floats:
        radians = self.unit.to_radians(values % self.unit.turn)
        return np.hstack([np.cos(radians), np.sin(radians)])

    def _inverse(self, fitted: Floats) -> Floats:
        return self.unit.direction(fitted[:, :1], fitted[:, 1:])

    def _derivative(self, fitted: Floats) -> Floats:
        cosine, sine = fitted.T
        squared_length = np.maximum(cosine**2 + sine**2, 1e-30)
        return self.unit.from_radians(np.column_stack([-sine, cosine]) / squared_length[:, None])

    def _std(self, fitted: Floats, std: Floats) -> Floats:
        return np.minimum(super()._std(fitted, std), _UNKNOWN_DIRECTION * self.unit.turn)


TRANSFORMS = {transform.name: transform for transform in (_Log(), _Sqrt(), _Angle(DEGREES))}
ANGLE_IN_RADIANS = _Angle(RADIANS)
