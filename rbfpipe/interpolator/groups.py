"""Evaluating the fitted columns that share one set of points."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbfpipe.machine import usable_cores
from rbfpipe.model.doubt import with_allowances
from rbfpipe.model.fitted import FittedField, SharedFit, shared_fits
from rbfpipe.model.points import PointSet
from rbfpipe.model.steps import Places
from rbfpipe.model.validation import (
    MANY_HOLES,
    VALIDATING_WORK,
    TargetSample,
    sample_holes,
    validate,
)
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.evaluation import OrderedTargets
from rbfpipe.rbf.kept import KeptFits, kept_fits
from rbfpipe.rbf.surface import Fallbacks, Layers, Surface, join_surfaces
from rbfpipe.rbf.tuning.cross_validation import CrossValidation

_TARGETS_PER_TASK = 1 << 17

_LAYERS = {
    "value": Layers(),
    "std": Layers(std=True),
    "surface_std": Layers(std=True, noise=0.0),
    "gradient": Layers(gradient=True),
}


class Block(NamedTuple):
    """One layer of the columns that share a fit, in the user's units."""

    columns: Ints
    table: Floats  # with the targets along its first axis, and those columns along its last


class ColumnGroup:
    """The columns of `values` that are present at the same points. Each is one field."""

    def __init__(self, point_set: PointSet, fields: list[FittedField]) -> None:
        self.point_set = point_set
        self._fits = shared_fits(fields, point_set)
        self._columns = [np.array([one.field.label.value for one in shared.fields]) for shared in self._fits]

    @property
    def fields(self) -> list[FittedField]:
        return [fitted for shared in self._fits for fitted in shared.fields]

    def predict(self, targets: OrderedTargets, places: Places, layer: str) -> tuple[list[Block], Fallbacks]:
        """`layer` is "value", "std", "surface_std" or "gradient"."""
        if _LAYERS[layer].std:  # if there was nothing to tune, cross-validation has waited until now
            self._fits = [self._calibrated(shared) for shared in self._fits]
        blocks, fallbacks = [], Fallbacks()
        for shared, columns in zip(self._fits, self._columns, strict=True):
            surface = self._evaluate(shared, targets, _LAYERS[layer])
            part = "std" if _LAYERS[layer].std else layer
            blocks.append(Block(columns, shared.predict_table(surface, places, part)))
            fallbacks = fallbacks.plus(surface.fallbacks)
        return blocks, fallbacks

    def predict_one(self, target: Floats, places: Places, layer: str) -> list[Block] | None:
        """At a lone target, from kept fits. None if those cannot serve, or if there is cause to warn."""
        blocks = []
        for shared, columns, kept in zip(self._fits, self._columns, self._kept, strict=True):
            surface = kept.evaluate(target, _LAYERS[layer]) if kept else None
            if surface is None:
                return None
            blocks.append(Block(columns, shared.predict_table(surface, places, layer)))
        return blocks

    def std_factors(self, shared: SharedFit) -> list[float]:
        """Cross-validate the fields of one fit, on holes that match the gaps in the points' bounding box."""
        fields = [fitted.field for fitted in shared.fields]
        sample = sample_holes(self.point_set, [fields], TargetSample(), MANY_HOLES, seed=0)
        sample = sample.affordable(shared.estimator.cover.patch_points, VALIDATING_WORK)
        validator = CrossValidation([sample], 0.0, usable_cores())
        fits, columns = [[shared]], self.point_set.columns
        validations = with_allowances(validate(validator, fits, columns), validator, fits, columns)
        return [found.std_factor for found in validations]

    @cached_property
    def _kept(self) -> list[KeptFits | None]:
        index = self.point_set.open()
        return [kept_fits(index, shared.estimator, shared.data_numbers(Layers())) for shared in self._fits]

    def _calibrated(self, shared: SharedFit) -> SharedFit:
        if shared.fields[0].std_factor is not None:
            return shared
        factors = self.std_factors(shared)
        fields = [replace(one, std_factor=factor) for one, factor in zip(shared.fields, factors, strict=True)]
        return SharedFit(fields, self.point_set)

    def _evaluate(self, shared: SharedFit, targets: OrderedTargets, layers: Layers) -> Surface:
        """Many targets are shared among threads, which changes no bit of the result."""
        index, numbers = self.point_set.open(), shared.data_numbers(layers)

        def evaluate_some(start: int) -> Surface:
            some = targets.take(slice(start, start + _TARGETS_PER_TASK))
            return shared.estimator.predict(index, 0.0, numbers, some, layers)

        count = len(targets.positions)
        if count <= _TARGETS_PER_TASK:
            return evaluate_some(0)
        is_one_patch = shared.estimator.cover.patch_points >= index.count  # its factorisation may be huge
        with ThreadPoolExecutor(1 if is_one_patch else usable_cores()) as pool:
            return join_surfaces(list(pool.map(evaluate_some, range(0, count, _TARGETS_PER_TASK))))
