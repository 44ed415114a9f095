"""What the time steps of one value have in common in their trends. A store keeps it for its appends."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.model.steps.trend import Ranges
from rbfpipe.rbf.tuning.pooled_slopes import Pooled
from rbfpipe.rbf.tuning.regression import Regression
from rbfpipe.rbf.tuning.terms import Term


class PooledTrend(NamedTuple):
    terms: list[Term]  # those in use
    coefficients: list[float]
    covariance: list[list[float]]
    spread: list[list[float]]
    fresh: float
    steps: int
    ranges: Ranges
    parents: list[tuple[int, int]]  # each derived covariate, and the one of which it is a function

    @classmethod
    def of(cls, pooled: Pooled, terms: list[Term], ranges: Ranges, parents: dict[int, int]) -> "PooledTrend":
        fit = pooled.fit
        return cls(
            terms=[terms[number] for number in fit.numbers],
            coefficients=fit.coefficients.tolist(),
            covariance=fit.covariance.tolist(),
            spread=pooled.spread.tolist(),
            fresh=pooled.fresh,
            steps=pooled.steps,
            ranges=ranges,
            parents=list(parents.items()),
        )

    def among(self, terms: Sequence[Term]) -> Pooled:
        """With its terms numbered by their places in this list."""
        numbers, shape = [terms.index(term) for term in self.terms], (len(self.terms),) * 2
        fit = Regression(numbers, np.array(self.coefficients), np.reshape(self.covariance, shape))
        return Pooled(fit, np.reshape(self.spread, shape), self.fresh, self.steps)

    def to_json(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "PooledTrend":
        return cls(**saved)._replace(terms=[Term(*term) for term in saved["terms"]])
