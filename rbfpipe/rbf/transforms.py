"""Scales on which values are fitted, and the way back to the user's units. Nothing here is compiled.

A value becomes `width` columns of the table of points. Fitted numbers have those columns on their last axis.
"""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.trend import Trend

TURN = 360.0
_UNKNOWN_DIRECTION = TURN / 12**0.5  # the standard deviation of a direction that could be any


class Transform:
    """Leaves values as they are."""

    name, width = "none", 1
    needs = ""  # what `refuses` asks of a value, and the remedy

    def columns(self, values: Ints | list[int]) -> Ints:
        """The columns of these values, in a table whose values all have this transform."""
        return (self.width * np.asarray(values)[:, None] + np.arange(self.width)).ravel()

    def refuses(self, values: Floats) -> Flags:
        return np.zeros(values.shape, bool)

    def forward(self, values: Floats) -> list[Floats]:
        return [values]

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        """Of the fitted columns, for values with this standard error."""
        return sigma * sigma

    def back(self, fitted: Floats) -> Floats:
        return fitted[..., 0]

    def slopes(self, fitted: Floats) -> Floats:
        """The derivative of `back` by each column."""
        return np.ones(fitted.shape)

    def std(self, fitted: Floats, std: Floats) -> Floats:
        """The standard deviation of `back`, to first order."""
        return np.linalg.norm(self.slopes(fitted) * std, axis=-1)

    def near(self, values: Floats, others: Floats) -> Floats:
        """The values, written so that subtracting the others gives their true difference."""
        return values


class _Log(Transform):
    name, needs = "log", "values above 0. Use transform: sqrt, or replace zeros by half the detection limit"

    def refuses(self, values: Floats) -> Flags:
        return values <= 0

    def forward(self, values: Floats) -> list[Floats]:
        return [np.log(values)]

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        return (sigma / values) ** 2

    def back(self, fitted: Floats) -> Floats:
        return self.slopes(fitted)[..., 0]

    def slopes(self, fitted: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(fitted)


class _Sqrt(Transform):
    name, needs = "sqrt", "values of 0 or more. If that marks a missing value, declare it as one"

    def refuses(self, values: Floats) -> Flags:
        return values < 0

    def forward(self, values: Floats) -> list[Floats]:
        return [np.sqrt(values)]

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        return (np.sqrt(values + sigma) - np.sqrt(values)) ** 2  # the derivative is infinite at 0

    def back(self, fitted: Floats) -> Floats:
        return np.maximum(fitted[..., 0], 0) ** 2

    def slopes(self, fitted: Floats) -> Floats:
        return 2 * np.maximum(fitted, 0)

    def std(self, fitted: Floats, std: Floats) -> Floats:
        """To second order, or a fit of 0 would claim to be certain."""
        return np.hypot(super().std(fitted, std), 2**0.5 * std[..., 0] ** 2)


class _Angle(Transform):
    """Degrees, fitted as their cosine and sine."""

    name, width = "angle", 2

    def forward(self, values: Floats) -> list[Floats]:
        radians = np.radians(values % TURN)
        return [np.cos(radians), np.sin(radians)]

    def variance(self, values: Floats, sigma: Floats) -> Floats:
        return np.radians(sigma) ** 2

    def back(self, fitted: Floats) -> Floats:
        return (np.degrees(np.arctan2(fitted[..., 1], fitted[..., 0])) + TURN) % TURN

    def slopes(self, fitted: Floats) -> Floats:
        squared_length = np.maximum((fitted**2).sum(axis=-1, keepdims=True), 1e-30)
        return np.degrees(fitted[..., ::-1] * [-1, 1] / squared_length)

    def std(self, fitted: Floats, std: Floats) -> Floats:
        return np.minimum(super().std(fitted, std), _UNKNOWN_DIRECTION)

    def near(self, values: Floats, others: Floats) -> Floats:
        return values - TURN * np.round((values - others) / TURN)


class Quantity(NamedTuple):
    """One value in a table of points."""

    columns: Ints  # counted from the first value column
    transform: Transform
    trend: Trend | None = None  # that has been taken off

    def back(self, rows: Floats, dim: int) -> Floats:
        """Its numbers in these rows, in the user's units."""
        fitted = rows[:, dim + 1 + self.columns]
        return self.transform.back(fitted + self.trend.at(rows)[:, None] if self.trend else fitted)


PLAIN, ANGLE = Transform(), _Angle()
TRANSFORMS = {transform.name: transform for transform in (PLAIN, _Log(), _Sqrt(), ANGLE)}
