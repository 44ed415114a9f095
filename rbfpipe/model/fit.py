"""Runs the stages of a fit in order, for a run and for an `Interpolator` alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rbfpipe.model.fields import Label
from rbfpipe.model.fitted import FittedValue
from rbfpipe.model.geometry import Geometry
from rbfpipe.model.points import PointSet, RawPoints
from rbfpipe.model.saved import SavedModel
from rbfpipe.model.settings import FitSettings
from rbfpipe.model.stages.check import Errors, check_steps
from rbfpipe.model.stages.level import Levelled, level
from rbfpipe.model.stages.outliers import Screening, screen
from rbfpipe.model.stages.scales import axis_rehearsal, time_rehearsal, tuned_axis_scale, tuned_time_scale
from rbfpipe.model.stages.slice_methods import tune_slices
from rbfpipe.model.stages.trend import fit_trends, take_trends_off
from rbfpipe.model.stages.tune import Tuned
from rbfpipe.model.validation import TargetSample
from rbfpipe.model.workers import Workers
from rbfpipe.space.space import Space


@dataclass(frozen=True)
class Fit:
    """The fitted model, and what the stages found on the way. Dictionaries go by the number of the value."""

    geometry: Geometry  # with the scales that were tuned
    point_sets: list[PointSet]
    values: dict[int, FittedValue]  # of those that have points
    saved: SavedModel
    levelled: dict[Label, Levelled]
    screening: Screening
    tuned: dict[int, Tuned]
    errors: dict[int, dict[Label, Errors]]  # by value
    targets: TargetSample


def fit(
    points: RawPoints,
    geometry: Geometry,
    settings: FitSettings,
    sample_targets: Callable[[Space], TargetSample],
    workers: Workers,
    earlier: SavedModel | None = None,
) -> Fit:
    """Scale the axes, level the lines, index, take off the trends, test for outliers, tune and validate.

    `sample_targets` places some of the targets in a space. With the `earlier` model of the store that a run
    appends to, everything that this model has decided stays as it is.
    """
    saved = earlier or SavedModel()
    if earlier:
        settings = _pinned(settings, earlier, geometry.space.free_dim)

    if settings.tunes_axis_scale and not saved.axis_scale:
        rehearsal = _rehearse(*axis_rehearsal(points, geometry), settings, workers)
        saved = replace(saved, axis_scale=tuned_axis_scale(rehearsal, geometry, settings, workers))
    if saved.axis_scale:
        geometry = geometry.with_axis_scale(saved.axis_scale)
    targets = sample_targets(geometry.space)
    if geometry.space.time_scale == 0 and not saved.time_scale:  # 0 stands for a scale that is not stated
        rehearsal = _rehearse(*time_rehearsal(points, geometry), settings, workers)
        time_scale = tuned_time_scale(rehearsal, geometry, settings, targets, workers)
        saved = replace(saved, time_scale=time_scale)
    if saved.time_scale:
        geometry = geometry.with_time_scale(saved.time_scale)

    point_sets, levelled = _prepare(points, geometry, settings, workers)
    point_sets, saved = fit_trends(point_sets, settings.values, saved, workers)
    point_sets, screening = screen(points, geometry, point_sets, settings, workers)
    tuned = tune_slices(point_sets, settings, targets, workers)
    errors = check_steps(point_sets, settings, tuned, targets, workers)

    saved = _with_choices(saved, settings, tuned)
    values = {}
    for value, choice in tuned.items():
        own = settings.values[value]
        factors = {tuple(one["slices"]): one["std_factor"] for one in saved.by_slice.get(own.name, ())}
        by_slice = {name: (one.estimator, factors[names]) for names, one in choice.others for name in names}
        values[value] = FittedValue(choice.estimator, own.clip, saved.std_factors.get(own.name), by_slice)
    return Fit(geometry, point_sets, values, saved, levelled, screening, tuned, errors, targets)


class _Prepared(NamedTuple):
    point_sets: list[PointSet]
    levelled: dict[Label, Levelled]


def _prepare(points: RawPoints, geometry: Geometry, settings: FitSettings, workers: Workers) -> _Prepared:
    """Level the lines, and merge and index the points."""
    levelled: dict[Label, Levelled] = {}
    if points.columns.has_line:
        levelled = level(points, geometry, settings.values, workers)
        points = points.without_offsets({label: one.levels for label, one in levelled.items()})
    return _Prepared(points.index(geometry), levelled)


def _rehearse(
    points: RawPoints, geometry: Geometry, settings: FitSettings, workers: Workers
) -> list[PointSet]:
    """The points on which a scale is tuned: prepared, and with their trends taken off."""
    point_sets = _prepare(points, geometry, settings, workers).point_sets
    return take_trends_off(point_sets, settings.values, workers)


def _pinned(settings: FitSettings, earlier: SavedModel, dim: int) -> FitSettings:
    """The settings, with each value's estimator fixed to the earlier one."""
    values = tuple(
        replace(value, fixed=earlier.fixed(value.name, dim), by_slice=earlier.slice_methods(value.name, dim))
        for value in settings.values
    )
    return replace(settings, values=values)


def _with_choices(saved: SavedModel, settings: FitSettings, tuned: dict[int, Tuned]) -> SavedModel:
    """Add each value's estimator and the calibration of its `std`, unless the model has them already."""
    methods, std_factors = dict(saved.methods), dict(saved.std_factors)
    by_slice = dict(saved.by_slice)
    for value, choice in tuned.items():
        name = settings.values[value].name
        methods.setdefault(name, choice.estimator.settings())
        if choice.validation:
            std_factors.setdefault(name, choice.validation.std_factor)
        if choice.others:
            by_slice.setdefault(name, [_saved_form(names, own) for names, own in choice.others])
    return replace(saved, methods=methods, std_factors=std_factors, by_slice=by_slice)


def _saved_form(slices: tuple[str, ...], tuned: Tuned) -> dict[str, Any]:
    std_factor = tuned.validation.std_factor if tuned.validation else None
    return {"slices": list(slices), "method": tuned.estimator.settings(), "std_factor": std_factor}
