"""Kinds of value, and the arithmetic that makes sense for each. Nothing here is compiled."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats


@dataclass(frozen=True)
class Kind:
    """Plain numbers. The other kinds override what differs for them."""

    name: ClassVar[str] = "numbers"
    width: ClassVar[int] = 1  # the columns that one value takes in a table of points
    has_mean: ClassVar[bool] = True  # whether a mean of such values is such a value again
    can_be_shifted: ClassVar[bool] = True  # whether a line's offset or a trend can be subtracted

    def near(self, values: Floats, others: Floats) -> Floats:
        """The values, written so that subtracting the others gives their true difference."""
        return values

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """The weighted mean of each row of `values`. Each row of the weights sums to 1."""
        return weighted_sum(values, weights)

    def errors(self, predicted: Floats, observed: Floats) -> Floats:
        """How wrong each prediction is. The arguments have shape (n, width), on the scale of the fit."""
        return np.linalg.norm(residuals(predicted, observed), axis=1)


@dataclass(frozen=True)
class Angles(Kind):
    """Directions. A table of points holds their cosine and sine."""

    name: ClassVar[str] = "angles"
    width: ClassVar[int] = 2
    can_be_shifted: ClassVar[bool] = False

    turn: float  # a whole one, in the user's unit

    def to_radians(self, angles: Floats) -> Floats:
        return angles * (math.tau / self.turn)

    def from_radians(self, radians: Floats) -> Floats:
        return radians * (self.turn / math.tau)

    def direction(self, cosine: Floats, sine: Floats) -> Floats:
        """From 0 to a whole turn."""
        return (self.from_radians(np.arctan2(sine, cosine)) + self.turn) % self.turn

    def near(self, values: Floats, others: Floats) -> Floats:
        return values - self.turn * np.round((values - others) / self.turn)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        radians = self.to_radians(values)
        return self.direction(weighted_sum(np.cos(radians), weights), weighted_sum(np.sin(radians), weights))


@dataclass(frozen=True)
class _Classes(Kind):
    """Codes, which are only ever equal or not. Where points merge, the commonest code wins."""

    name: ClassVar[str] = "classes"
    has_mean: ClassVar[bool] = False
    can_be_shifted: ClassVar[bool] = False

    def errors(self, predicted: Floats, observed: Floats) -> Floats:
        return (predicted != observed).any(axis=1).astype(float)


NUMBERS = Kind()
DEGREES = Angles(turn=360.0)
RADIANS = Angles(turn=math.tau)
CLASSES = _Classes()


def weighted_sum(values: Floats, weights: Floats) -> Floats:
    """The sum over the second axis of `values`, whose first two axes are those of the weights.

    The terms are added one after another, so that the rounding does not depend on the number of rows.
    """
    weights = weights.reshape(*weights.shape, *[1] * (values.ndim - 2))
    return np.cumsum(values * weights, axis=1)[:, -1]


def residuals(predicted: Floats, observed: Floats) -> Floats:
    """The predictions less the observations, for scoring a method. Both have shape (n, columns).

    A prediction that is NaN must not pass for a good one. It counts as wrong by the whole range of the
    observations, or by as much as the worst real prediction if that is more.
    """
    differences = predicted - observed
    is_missing = ~np.isfinite(differences)
    if not is_missing.any():
        return differences
    worst = np.abs(np.where(is_missing, 0.0, differences)).max(axis=0)
    penalty = np.maximum(np.ptp(observed, axis=0), worst)
    return np.where(is_missing, np.where(penalty > 0, penalty, 1.0), differences)
