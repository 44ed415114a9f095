"""A fitted field. Every prediction reaches the user's units here.

Tiles, cell means, validation and `Interpolator` differ in where they evaluate the estimator. Each then hands
the resulting `Surface` to a `SharedFit`, which gives a `Prediction` for each of its fields.
(`Field.in_user_units` undoes the same steps for the data points, which are never clipped.)
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import Field, data_numbers_of
from rbfpipe.model.points import PointSet
from rbfpipe.model.steps import Estimate, Places
from rbfpipe.model.steps.clip import Clip
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.estimator import Estimator
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.surface import Layers, Surface


class Prediction(NamedTuple):
    """One field at some targets, in the user's units. A layer that is not wanted is None."""

    value: Floats  # (targets,)
    std: Floats | None  # (targets,)
    gradient: Floats | None  # (targets, dim), for each unit of the fit's coordinates
    is_clipped: Flags | None  # None if the field has no clip


@dataclass(frozen=True)
class FittedField:
    field: Field
    estimator: Estimator
    clip: Clip | None
    std_factor: float | None = None  # from cross-validation; None until there has been one

    def predict(self, estimate: Estimate, places: Places) -> Prediction:
        """Undo the field's steps on what the estimator gave, clip the result, and calibrate its `std`."""
        std_factor = 1.0 if self.std_factor is None else self.std_factor
        if estimate.std is not None:
            estimate = estimate._replace(std_factor=std_factor)
        estimate = self.field.back(estimate, places)
        if self.field.bounds:  # the patches' own clipping is not counted, so neither is this
            estimate = self.field.bounds.back(estimate, places)._replace(is_clipped=None)
        if self.clip:
            estimate = self.clip.back(estimate, places)
        return Prediction(
            estimate.value[:, 0],
            None if estimate.std is None else estimate.std[:, 0] * std_factor,
            None if estimate.gradient is None else estimate.gradient[:, :, 0],
            estimate.is_clipped,
        )


class FittedValue(NamedTuple):
    """What all the time steps of one value have in common."""

    estimator: Estimator
    clip: Clip | None
    std_factor: float | None
    # The estimator and the `std_factor` of each slice that has its own, by the name of the slice.
    by_slice: Mapping[str, tuple[Estimator, float | None]] = {}

    def at(self, field: Field) -> FittedField:
        estimator, std_factor = self.by_slice.get(field.label.slice_name, (self.estimator, self.std_factor))
        return FittedField(field, estimator, self.clip, std_factor)


class SharedFit:
    """Fields with the same points and the same estimator. One factorisation of each patch serves them all."""

    def __init__(self, fields: Sequence[FittedField], point_set: PointSet) -> None:
        self.fields = fields
        self.estimator = fields[0].estimator
        self._value_numbers = data_numbers_of(fitted.field for fitted in fields)
        self._covariate_numbers = point_set.columns.covariate_numbers(point_set.top.rows)
        self._has_nothing_to_undo = not any(one.field.steps or one.field.bounds or one.clip for one in fields)

    def data_numbers(self, layers: Layers) -> Ints:
        """The columns to evaluate: the fields', and for `std` then the covariates', which a trend needs."""
        return np.append(self._value_numbers, self._covariate_numbers) if layers.std else self._value_numbers

    def estimates(self, surface: Surface) -> list[Estimate]:
        """Split the surface of `data_numbers` into one estimate for each field."""
        value, std, gradient, _ = surface
        has_covariates = value.shape[1] > len(self._value_numbers)
        covariate_surfaces = value[:, len(self._value_numbers) :] if has_covariates else None
        estimates, first = [], 0
        for fitted in self.fields:
            own = slice(first, first + fitted.field.kind.width)
            estimates.append(
                Estimate(
                    value[:, own],
                    None if std is None else std[:, own],
                    None if gradient is None else gradient[:, :, own],
                    covariate_surfaces=covariate_surfaces,
                )
            )
            first = own.stop
        return estimates

    def predict(self, surface: Surface, places: Places) -> list[Prediction]:
        """Each field in the user's units, given the surface of `data_numbers` at some targets."""
        return [
            fitted.predict(estimate, places)
            for fitted, estimate in zip(self.fields, self.estimates(surface), strict=True)
        ]

    def predict_table(self, surface: Surface, places: Places, layer: str) -> Floats:
        """One layer of `predict`, with the fields along the last axis."""
        if (
            self._has_nothing_to_undo and layer != "std"
        ):  # a loop over many fields would take most of the time
            return getattr(surface, layer)
        return np.stack([getattr(own, layer) for own in self.predict(surface, places)], axis=-1)


def shared_fits(
    fields: Sequence[FittedField], point_set: PointSet, most_columns: float = math.inf
) -> list[SharedFit]:
    """Put the fields of one set of points into as few shared fits as their estimators and the limit allow."""
    fits = []
    for numbers in places_by_key(fitted.estimator for fitted in fields).values():
        columns = sum(fields[number].field.kind.width for number in numbers)
        count = min(max(math.ceil(columns / max(most_columns, 1)), 1), len(numbers))
        for some in np.array_split(numbers, count):
            fits.append(SharedFit([fields[number] for number in some], point_set))
    return fits
