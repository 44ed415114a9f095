"""Measuring a fitted field's error in holes: in the user's units, and as the output will have it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import Field, data_numbers_of
from rbfpipe.model.fitted import SharedFit
from rbfpipe.model.points import PointSet
from rbfpipe.model.steps import Places
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.kinds import Kind
from rbfpipe.rbf.surface import Layers, Surface
from rbfpipe.rbf.tuning.choose import SEARCH_WORK, Fixed
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_MEASURE, CrossValidation, HoleSample
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE, Targets, draw_holes, probe_gaps

MANY_HOLES = 2400  # tell methods 1% apart on most data, in about two seconds
FEW_HOLES = 400  # give one method's error to about a tenth
VALIDATING_WORK = 8 * SEARCH_WORK  # a validation is made once, where a search tries many candidates
_MOST_LOADED = 4_000_000  # points
_NORMAL_95 = 1.96  # standard deviations, within which 95% of a normal distribution lies


class TargetSample(NamedTuple):
    """What a fit knows of the targets at which it will be evaluated."""

    positions: Floats | None = None  # of some, in random order. None if they could be anywhere
    max_distance: float = np.inf  # a target that is farther from the data is masked
    resolution: float = 0.0  # the shortest length that the output shows; 0 if it can show any detail

    def around(self, point_set: PointSet) -> Targets:
        """The targets that matter for these points. Unknown ones are taken to fill their bounding box."""
        positions = self.positions
        if positions is None:
            low, high = point_set.top.boxes[0]
            positions = np.random.default_rng(0).uniform(low, high, (TARGET_SAMPLE, len(low)))
        if point_set.hull:
            positions = positions[point_set.hull.contains(positions)]
        if point_set.missing:
            positions = positions[~point_set.is_missing_at(positions, _MOST_LOADED)]
        # In a time window the mask goes by the distance in space alone, which the points' own index lacks.
        measured = point_set.mask_points if point_set.space.time_scale else None
        return Targets(positions, self.max_distance, measured.open(_MOST_LOADED) if measured else None)


def sample_holes(
    point_set: PointSet, steps: Sequence[Sequence[Field]], targets: TargetSample, count: int, seed: int
) -> HoleSample:
    """Holes that imitate the targets. `steps` has, for each time step to predict, the field of each value."""
    index, radius, own_targets = (
        point_set.open(_MOST_LOADED),
        point_set.space.radius,
        targets.around(point_set),
    )
    holes = draw_holes(index, radius, own_targets, count, seed)
    probes = None if targets.positions is None else probe_gaps(index, radius, own_targets.positions, count)
    return HoleSample(index, holes, np.array([data_numbers_of(fields) for fields in steps]), probes)


class Validation(NamedTuple):
    """One value's hidden points and their predictions. Points that got no prediction are left out."""

    observed: Floats
    predicted: Floats
    std: Floats  # not yet calibrated
    gaps: Floats  # the distance from each point to the data that was left
    std_factor: float
    allowance: float = 0.0  # for targets that the holes do not stand for. It adds to their RMSE in squares
    fallback: Fixed | None = None  # with an allowance, the more cautious settings to try


def std_factor(residuals: Floats, std: Floats) -> float:
    """The factor on `std` at which 95% of the residuals lie within 1.96 of it."""
    usable = (std > 0) & np.isfinite(residuals)
    ratios = np.abs(residuals[usable]) / std[usable]
    return float(np.quantile(ratios, 0.95) / _NORMAL_95) if len(ratios) else 1.0


Fits = Sequence[Sequence[SharedFit]]


class _Predicted(NamedTuple):
    """In the user's units, with shape (values, holes)."""

    observed: Floats
    value: Floats
    unclipped: Floats
    std: Floats  # not yet calibrated


def validate(validator: CrossValidation, fits: Fits, columns: Columns) -> list[Validation]:
    """Predict the hidden points, and return one validation for each value.

    `fits[sample][step]` has the fields whose columns the validator holds for that step of that sample. They
    all have one estimator, and are not yet calibrated.
    """
    of_first_step = fits[0][0].fields
    estimator = of_first_step[0].estimator
    if validator.shows_no_gaps(estimator.cover):
        estimator = estimator.without_growth()
    surface = validator.predict(estimator, ENOUGH_TO_MEASURE, layers=Layers(std=True))
    found = in_user_units(validator, surface, fits, columns)

    validations = []
    for value, fitted in enumerate(of_first_step):
        kind, has_prediction = fitted.field.kind, np.isfinite(found.value[value])
        hidden = _around_their_mean(kind, found.observed[value])
        # `std` is calibrated without the clip. Otherwise data beyond the bounds would swell it everywhere.
        factor = std_factor(kind.near(found.unclipped[value], hidden) - hidden, found.std[value])
        validations.append(
            Validation(
                observed=hidden[has_prediction],
                predicted=kind.near(found.value[value], hidden)[has_prediction],
                std=found.std[value, has_prediction],
                gaps=validator.gaps[has_prediction],
                std_factor=factor,
            )
        )
    return validations


def in_user_units(validator: CrossValidation, surface: Surface, fits: Fits, columns: Columns) -> _Predicted:
    """Take a surface at the validator's holes, with its `std`, back through each field's steps."""
    found = _Predicted(*np.empty((4, len(fits[0][0].fields), len(validator.gaps))))
    for step in validator.by_step():
        shared = fits[step.sample][step.step]
        places = Places.of_points(step.rows, columns)
        for value, estimate in enumerate(shared.estimates(surface.at(step.holes))):
            fitted = shared.fields[value]
            prediction = fitted.predict(estimate, places)
            found.observed[value, step.holes] = fitted.field.in_user_units(step.rows, columns)
            found.value[value, step.holes] = prediction.value
            found.std[value, step.holes] = prediction.std
            if fitted.clip:
                prediction = replace(fitted, clip=None).predict(estimate, places)
            found.unclipped[value, step.holes] = prediction.value
    return found


def _around_their_mean(kind: Kind, values: Floats) -> Floats:
    """Angles are written within half a turn of their mean, so that their spread can be measured."""
    mean = kind.mean(values[None], np.full((1, len(values)), 1 / len(values)))
    return kind.near(values, mean)
