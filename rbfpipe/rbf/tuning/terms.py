"""The terms of which a trend is the sum, and those that are worth trying on some covariates."""

from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.compiled.arrays import Floats

_SHARES_PAST_KNOTS = (0.5, 0.35, 0.24, 0.16, 0.1, 0.06, 0.03, 0.01)  # of a covariate's distinct values
_FEWEST_PAST_A_KNOT = 2
_FEWEST_FOR_A_CURVE = 12  # distinct values
_UNEXPLAINED = 0.005  # of a derived covariate's variance, by a cubic in the one that it comes from


class Term(NamedTuple):
    """A covariate itself; or a *bend*, which is how far the covariate has gone past a knot on one side."""

    covariate: int
    knot: float = 0.0
    side: int = 0  # 1 above the knot, −1 below it, and 0 for the covariate itself

    def at(self, covariates: Floats) -> Floats:
        """For covariates along the last axis. Where it is not 0, it rises as the covariate does."""
        own = covariates[..., self.covariate]
        return self.side * np.maximum(self.side * (own - self.knot), 0) if self.side else own

    def derivative(self, covariates: Floats) -> Floats:
        """By the covariate."""
        own = covariates[..., self.covariate]
        return (self.side * (own - self.knot) > 0).astype(float) if self.side else np.ones(own.shape)


def possible_bends(covariates: Floats, number: int) -> list[Term]:
    """Bends that point away from the middle of one covariate's values, which so keeps its plain slope."""
    values = np.unique(covariates[:, number])
    if len(values) < _FEWEST_FOR_A_CURVE:
        return []
    counts = sorted({max(int(share * len(values)), _FEWEST_PAST_A_KNOT) for share in _SHARES_PAST_KNOTS})
    above = [Term(number, float(values[-1 - count]), 1) for count in counts]
    return above + [Term(number, float(values[count]), -1) for count in counts[:-1]]


def parents(covariates: Floats) -> dict[int, int]:
    """For each covariate that is a smooth function of an earlier one, as a square is, that one's number."""
    found: dict[int, int] = {}
    centred = covariates - covariates.mean(axis=0)
    for number, own in enumerate(centred.T[:-1]):
        if number in found or len(np.unique(own)) < _FEWEST_FOR_A_CURVE:
            continue
        basis, later = np.linalg.qr(np.vander(own / own.std(), 4)).Q, centred[:, number + 1 :]
        unexplained = ((later - basis @ (basis.T @ later)) ** 2).sum(axis=0)
        for place in np.flatnonzero(unexplained < _UNEXPLAINED * (later**2).sum(axis=0)).tolist():
            found.setdefault(number + 1 + place, number)
    return found
