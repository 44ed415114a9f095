"""The tune stage: choose each value's estimator, and measure its error, on a bounded sample of holes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.doubt import FALLBACKS, with_allowances
from rbfpipe.model.fields import Field, Label
from rbfpipe.model.fitted import FittedField, SharedFit
from rbfpipe.model.points import Placed, PointSet, fields_by_value
from rbfpipe.model.settings import FitSettings, Scrutiny, ValueSettings
from rbfpipe.model.validation import (
    FEW_HOLES,
    MANY_HOLES,
    VALIDATING_WORK,
    TargetSample,
    Validation,
    sample_holes,
    validate,
)
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.estimator import Estimator
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.tuning.choose import Conditions, Fixed, choose_estimators, open_settings, stated_estimator
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, HoleSample

_MOST_STEPS = 24  # that are sampled for one value. They share its holes
_FEWEST_STEPS = 3
_POINTS_IN_STEPS = 3_000_000  # more than the fewest steps are sampled only while they hold no more in all


class Tuned(NamedTuple):
    estimator: Estimator
    validation: Validation | None  # None if the settings ask for none
    ranking: list[tuple[Estimator, float]]  # all that were tried, with their error over its own, best first
    # For slices that have a method of their own: their names, and their result.
    others: tuple[tuple[tuple[str, ...], "Tuned"], ...] = ()

    def at(self, label: Label) -> "Tuned":
        """The one that serves this field."""
        return next((own for names, own in self.others if label.slice_name in names), self)


class _Tuner(NamedTuple):
    """What all the tasks share."""

    point_sets: Sequence[PointSet]
    settings: FitSettings
    targets: TargetSample
    threads: int


class _Task(NamedTuple):
    """Values that are sampled at the same points, and so share their holes and their fits."""

    values: list[int]
    steps: dict[int, list[list[Field]]]  # by the number of the set: for each step in it, each value's field
    holes: int


def tune(
    point_sets: Sequence[PointSet], settings: FitSettings, targets: TargetSample, workers: Workers, stage: str
) -> dict[int, Tuned]:
    """The result for each value that has points."""
    with workers.timed("tune"):
        tasks = _tasks(point_sets, settings)
        tuner = _Tuner(point_sets, settings, targets, workers.threads_for(len(tasks)))
        results = workers.map(
            stage, _tune, tasks, lambda task: f'tuning "{settings.values[task.values[0]].name}"', tuner
        )
    tuned: dict[int, Tuned] = {}
    for task, result in zip(tasks, results, strict=True):
        tuned.update(zip(task.values, result, strict=True))
    return tuned


def _tasks(point_sets: Sequence[PointSet], settings: FitSettings) -> list[_Task]:
    tasks: dict[tuple, _Task] = {}
    for value, steps in fields_by_value(point_sets).items():
        own = settings.values[value]
        holes = _hole_count(own, settings.scrutiny)
        sampled = _sampled_steps(point_sets, steps)
        steps_in_each_set = tuple((number, len(fields)) for number, fields in sampled.items())
        no_values_yet = _Task([], {number: [[] for _ in fields] for number, fields in sampled.items()}, holes)
        task = tasks.setdefault((holes, own.kind, own.transform, steps_in_each_set), no_values_yet)
        task.values.append(value)
        for number, fields in sampled.items():
            for step, field in zip(task.steps[number], fields, strict=True):
                step.append(field)
    return list(tasks.values())


def _hole_count(value: ValueSettings, scrutiny: Scrutiny) -> int:
    if open_settings(value.fixed) or value.has_error_limit:
        return MANY_HOLES
    return {Scrutiny.NONE: 0, Scrutiny.BRIEF: FEW_HOLES, Scrutiny.CLOSE: MANY_HOLES}[scrutiny]


def _sampled_steps(point_sets: Sequence[PointSet], steps: list[Placed]) -> dict[int, list[Field]]:
    """Some of one value's steps, by the number of their set: well filled, and spread over time.

    A step is likelier to be taken the more its values vary, since a dry day says nothing about the method.
    """
    if len(steps) == 1:
        return {steps[0].set_number: [steps[0].field]}
    spreads = np.array([step.field.census.highest - step.field.census.lowest for step in steps])
    if not spreads.any():
        spreads = np.ones(len(steps))
    sizes = np.where(spreads > 0, [point_sets[step.set_number].count for step in steps], 0)
    is_well_filled = 2 * sizes >= sizes.max()
    capped_spreads = np.minimum(spreads, np.quantile(spreads[spreads > 0], 0.9))  # a bad day gets no more say
    weights = np.where(is_well_filled, np.sqrt(capped_spreads), 0.0)
    count = min(max(_POINTS_IN_STEPS // sizes.max(), _FEWEST_STEPS), _MOST_STEPS)
    # Evenly spaced marks along the running sum of the weights pick the steps.
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
    by_set = defaultdict(list)
    for place in np.unique(chosen):
        by_set[steps[place].set_number].append(steps[place].field)
    return by_set


def _tune(tuner: _Tuner, task: _Task) -> list[Tuned]:
    values = [tuner.settings.values[value] for value in task.values]
    first_set = tuner.point_sets[next(iter(task.steps))]
    space = first_set.space
    if not task.holes:
        fullest = max((tuner.point_sets[number] for number in task.steps), key=lambda one: one.count)
        estimators = [stated_estimator(value.fixed, fullest.open(), space.radius) for value in values]
        return [Tuned(estimator, None, [(estimator, 1.0)]) for estimator in estimators]

    step_count = sum(len(steps) for steps in task.steps.values())
    samples, drawn = [], 0
    for number, steps in task.steps.items():
        holes = task.holes * len(steps) // step_count
        samples.append(sample_holes(tuner.point_sets[number], steps, tuner.targets, holes, seed=drawn))
        drawn += samples[-1].count  # so that the next set's holes imitate other targets
    conditions = Conditions(
        space.radius,
        width=values[0].kind.width,
        shuns_suspects=tuner.settings.outliers == "warn",
        resolution=tuner.targets.resolution,
        threads=tuner.threads,
    )
    places = range(len(values))
    tuned = _choose_and_validate(
        tuner, task, samples, {place: values[place].fixed for place in places}, conditions
    )
    # Where the holes have misled the search, it is done again with a cautious kernel.
    for fallback in FALLBACKS:
        settings = {}
        for place, one in tuned.items():
            if one.validation and one.validation.fallback == fallback and "kernel" not in values[place].fixed:
                settings[place] = fallback | values[place].fixed
        if settings:
            tuned |= _choose_and_validate(tuner, task, samples, settings, conditions)
    return [tuned[place] for place in places]


def _choose_and_validate(
    tuner: _Tuner,
    task: _Task,
    samples: Sequence[HoleSample],
    settings: dict[int, Fixed],
    conditions: Conditions,
) -> dict[int, Tuned]:
    """For the values at some places in the task, given the settings that are fixed for each."""
    chosen = list(settings)
    choices = choose_estimators(
        [sample.of_values(chosen, conditions.width) for sample in samples],
        list(settings.values()),
        conditions,
    )
    columns, tuned = tuner.point_sets[next(iter(task.steps))].columns, {}
    for estimator, numbers in places_by_key(choice.estimator for choice in choices).items():
        places = [chosen[number] for number in numbers]
        own_samples = [
            sample.of_values(places, conditions.width).affordable(
                estimator.cover.patch_points, VALIDATING_WORK
            )
            for sample in samples
        ]
        fits = [
            [_shared_fit(tuner, number, [step[place] for place in places], estimator) for step in steps]
            for number, steps in task.steps.items()
        ]
        validator = CrossValidation(own_samples, conditions.sphere_radius, tuner.threads)
        validations = with_allowances(validate(validator, fits, columns), validator, fits, columns)
        for number, validation in zip(numbers, validations, strict=True):
            tuned[chosen[number]] = Tuned(estimator, validation, choices[number].ranking)
    return tuned


def _shared_fit(tuner: _Tuner, set_number: int, fields: list[Field], estimator: Estimator) -> SharedFit:
    fitted = [
        FittedField(field, estimator, tuner.settings.values[field.label.value].clip) for field in fields
    ]
    return SharedFit(fitted, tuner.point_sets[set_number])
