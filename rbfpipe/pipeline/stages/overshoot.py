"""Where a tile's surface runs far outside the range of the data near it.

Only a bounded number of targets are looked at: the tile's extremes and spikes, and those of a sample that
differ most from their nearest point. The points near each are taken to the user's units with the target's
own covariates, so the relief that a trend adds is no overshoot.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import Label
from rbfpipe.model.fitted import FittedField
from rbfpipe.model.points import PointSet
from rbfpipe.model.steps import Estimate, Places
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.kinds import NUMBERS
from rbfpipe.rbf.points.index import Index

_SAMPLED = 256  # targets of a tile, which are compared with their nearest point
_EXAMINED = 4  # of those, which are then compared with all the data near them
_NEIGHBOURS = 12  # the data near a target is this many of the nearest points,
_REACH = 2.0  # and a sample of those within this many times the distance of the last
_PROBES = 96  # the size of that sample
# How far outside is far, as a share of the range of the data nearby. A smooth hill whose top lies in a gap
# rises above that data by about a third of its range.
_FAR = 1.0
_FAR_IN_A_GAP = 0.4
_AMONG = 1.5  # a target is among some points within so many standard deviations of their centre
_NEGLIGIBLE = 0.02  # of the range of all the data
_STATED_ERRORS = 3.0  # a smaller overshoot is no more than the error in the holes leads one to expect
_ROUNDING = 1e-6  # of the data's size
_THIN = 0.01  # points that spread less than this share of their length in some direction give no slope in it


class Overshoot(NamedTuple):
    """A target, and the range of the data near it, in the user's units."""

    excess: float  # by which the value is outside that range
    value: float
    low: float
    high: float
    position: tuple[float, ...]  # in the fit's coordinates
    label: Label


class OvershootSearch:
    """Looks at the same targets in each field of a point set.

    `positions` are in lattice order, and `covariates_at` gives those of the targets with some numbers.
    """

    def __init__(
        self, point_set: PointSet, index: Index, positions: Floats, covariates_at: Callable[[Ints], Floats]
    ) -> None:
        self._columns = point_set.columns
        self._index = index
        self._positions = positions
        self._covariates_at = covariates_at
        self._near: dict[int, Floats] = {}  # by target, since many fields may ask for the same

    def worst(self, fitted: FittedField, values: Floats, rmse: float) -> Overshoot | None:
        """The largest overshoot among the field's `values` at the targets, if any is far outside."""
        census = fitted.field.census
        if fitted.field.kind != NUMBERS or not np.isfinite(census.highest - census.lowest):
            return None
        size = max(abs(census.lowest), abs(census.highest))
        negligible = max(
            _NEGLIGIBLE * (census.highest - census.lowest), _STATED_ERRORS * rmse, _ROUNDING * size
        )
        targets = self._suspicious(fitted, values, negligible)
        if not len(targets):
            return None
        self._find_near(targets)
        found = [
            self._examine(fitted, target, covariates, float(values[target]), negligible)
            for target, covariates in zip(targets.tolist(), self._covariates_at(targets), strict=True)
        ]
        return max(filter(None, found), default=None)

    @functools.cached_property
    def _sample(self) -> tuple[Ints, Floats, Floats]:
        """Some targets from all over the tile, with their nearest points and their covariates."""
        count = len(self._positions)
        targets = np.unique(np.random.default_rng(0).integers(count, size=_SAMPLED))
        return targets, self._nearest(targets), self._covariates_at(targets)

    def _nearest(self, targets: Ints) -> Floats:
        return self._index.nearest(self._positions[targets], bounded=True)[1]

    def _suspicious(self, fitted: FittedField, values: Floats, negligible: float) -> Ints:
        """The targets that are worth examining."""

        def departures(targets: Ints, nearest: Floats, covariates: Floats) -> Floats:
            numbers = fitted.field.numbers_in(nearest, self._columns)
            return np.abs(values[targets] - fitted.predict(Estimate(numbers), Places(covariates)).value)

        sampled, of_sampled = self._sample[0], departures(*self._sample)
        worst = np.argsort(-of_sampled)[:_EXAMINED]
        striking = _extremes_and_spike(values)
        of_striking = departures(striking, self._nearest(striking), self._covariates_at(striking))
        return np.union1d(sampled[worst][of_sampled[worst] > negligible], striking[of_striking > negligible])

    def _find_near(self, targets: Ints) -> None:
        """Note the points near each of the targets. Some are listed more than once."""
        targets = np.array([target for target in targets.tolist() if target not in self._near], np.int64)
        if not len(targets):
            return
        centres, index = self._positions[targets], self._index
        radii, rows = index.nearest(centres, bounded=True)
        neighbours = [rows]
        for _ in range(_NEIGHBOURS - 1):
            farther, next_rows = index.nearest_past(centres, radii * (1 + _ROUNDING))
            has_more = np.isfinite(farther)
            radii = np.where(has_more, farther, radii)
            neighbours.append(np.where(has_more[:, None], next_rows, rows))
        dim = centres.shape[1]
        probes = centres[:, None] + _REACH * radii[:, None, None] * _in_unit_ball(dim)
        probed = index.nearest(probes.reshape(-1, dim), bounded=True)[1].reshape(len(targets), _PROBES, -1)
        near = np.concatenate([np.stack(neighbours, axis=1), probed], axis=1)
        self._near.update(zip(targets.tolist(), near, strict=True))

    def _examine(
        self, fitted: FittedField, target: int, covariates: Floats, value: float, negligible: float
    ) -> Overshoot | None:
        field, rows, position = fitted.field, self._near[target], self._positions[target]
        census, numbers = field.census, field.numbers_in(rows, self._columns)
        nearby = np.array([numbers.min(axis=0), numbers.max(axis=0)])
        low, high = fitted.predict(Estimate(nearby), Places(covariates[None])).value.tolist()
        excess = _outside(value, low, high)
        if not excess > negligible:
            return None
        found = Overshoot(excess, value, low, high, tuple(position.tolist()), field.label)
        if min(excess, _outside(value, census.lowest, census.highest)) > census.highest - census.lowest:
            return found

        # The rest goes by the scale of the fit, on which a smooth field looks smooth.
        with np.errstate(divide="ignore"):  # the logarithm of a value that has underflowed
            own = field.forward(np.array([value, census.lowest, census.highest]), Places(covariates[None]))
        (number, lowest, highest), (least, most) = own[:, 0], nearby[:, 0]
        plane = _Plane.through(self._columns.positions(rows) - position, numbers[:, 0])
        # Beside the data a surface may rightly carry on its slope.
        unexplained = _outside(number, min(least, plane.value), max(most, plane.value))
        if unexplained > _FAR * (most - least):
            return found
        # A pit or a peak between points is held to a stricter limit if no point anywhere is so extreme.
        is_extreme = min(unexplained, _outside(number, lowest, highest)) > _FAR_IN_A_GAP * (most - least)
        return found if is_extreme and plane.distance < _AMONG else None


def _outside(value: float, low: float, high: float) -> float:
    return max(low - value, value - high, 0.0)


def _extremes_and_spike(values: Floats) -> Ints:
    """The lowest value, the highest, and the one that differs most from both its neighbours in the list."""
    found = [values.argmin(), values.argmax()]
    if np.isnan(values[found[0]]):
        known = np.flatnonzero(~np.isnan(values))
        return known[_extremes_and_spike(values[known])] if len(known) else known
    if len(values) > 2:
        with np.errstate(invalid="ignore"):  # a transform may have overflowed
            steps = np.abs(np.diff(values))
        found.append(np.minimum(steps[:-1], steps[1:]).argmax() + 1)
    return np.unique(found)


@functools.cache
def _in_unit_ball(dim: int) -> Floats:
    """Fixed positions that are spread evenly over the ball."""
    directions = np.random.default_rng(0).normal(size=(_PROBES, dim))
    radii = np.linspace(1 / _PROBES, 1, _PROBES) ** (1 / dim)
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


class _Plane(NamedTuple):
    """The least-squares plane through some points, at the origin."""

    value: float
    distance: float  # of the origin from the points' centre, in their standard deviations in that direction

    @classmethod
    def through(cls, positions: Floats, numbers: Floats) -> "_Plane":
        centre, mean = positions.mean(axis=0), numbers.mean()
        weights = -centre @ np.linalg.pinv(positions - centre, _THIN)
        return cls(
            float(mean + weights @ (numbers - mean)), float(np.linalg.norm(weights)) * len(positions) ** 0.5
        )
