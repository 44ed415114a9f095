"""A linear trend in covariates. It is taken off the values before the fit, and added to the surface after."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats


class Trend(NamedTuple):
    """One field's dependence on the covariates, on the scale of the fit. One that is left out has zeros."""

    slopes: tuple[float, ...]
    covariance: tuple[float, ...]  # of the slopes, row by row
    gain: float  # the share of the root mean square miss that it removes

    def at(self, rows: Floats) -> Floats:
        """For rows that end in the covariates. Term by term, so that no bit depends on the other rows."""
        covariates = rows[:, -len(self.slopes) :]
        terms = (slope * column for slope, column in zip(self.slopes, covariates.T, strict=True) if slope)
        return sum(terms, np.zeros(len(rows)))

    def variance(self, surprises: Floats) -> Floats:
        """What the slopes' error adds, where the covariates differ by so much from their own surfaces."""
        used, count = np.flatnonzero(self.slopes), len(self.slopes)
        terms = (
            self.covariance[a * count + b] * surprises[:, a] * surprises[:, b] for a in used for b in used
        )
        return np.maximum(sum(terms, np.zeros(len(surprises))), 0)


def take_off(rows: Floats, dim: int, trends: dict[int, Trend]) -> None:
    """From a table of points, in place. The trends are those of its value columns with these numbers."""
    for column, trend in trends.items():
        rows[:, dim + 1 + column] -= trend.at(rows)
