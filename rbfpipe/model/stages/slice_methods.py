"""One method serves a value's slices, unless some clearly need their own.

After the common tuning, each slice is predicted in a few holes with the common method and with three plain
*rivals*: one for rough values, one for smooth ones and one for noisy ones. The slices on which the same rival
clearly wins are tuned again together, and so are the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import Field, Label
from rbfpipe.model.points import Placed, PointSet, fields_by_value
from rbfpipe.model.settings import FitSettings, SliceMethod, ValueSettings
from rbfpipe.model.stages.tune import Tuned, tune
from rbfpipe.model.validation import FEW_HOLES, TargetSample, sample_holes
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.estimator import Estimator
from rbfpipe.rbf.grouping import places_by_key
from rbfpipe.rbf.kernels import KERNELS, has_shape
from rbfpipe.rbf.tuning.choose import Fixed, open_settings, untuned_estimator, untuned_method
from rbfpipe.rbf.tuning.cross_validation import ENOUGH_TO_RANK, CrossValidation

_ROUGH: Fixed = {"kernel": "linear", "degree": 0}
_SMOOTH: Fixed = {"kernel": "quintic", "degree": 4}
_NOISY: Fixed = {"kernel": "thin_plate_spline", "degree": 1}
_NOISY_SMOOTHING = 30.0  # in the kernel's values at one spacing. It averages about ten points
_GAIN = 0.3  # the share of the mean squared error that a rival must save
_STANDARD_ERRORS = 3.0  # by which that saving must differ from 0
_FEWEST_POINTS = 100  # in a slice. Fewer cannot show clearly what they need


class _Task(NamedTuple):
    """Slices of one value that have the same points."""

    set_number: int
    fields: list[Field]
    common: Estimator
    fixed: Fixed


def tune_slices(
    point_sets: Sequence[PointSet], settings: FitSettings, targets: TargetSample, workers: Workers
) -> dict[int, Tuned]:
    """`tune`, with the methods of their own that slices are given or turn out to need."""
    tuned = _tune_apart(point_sets, settings, targets, workers, "tune")
    tasks = [
        task
        for value, placed in fields_by_value(point_sets).items()
        for task in _tasks(point_sets, placed, settings.values[value], tuned[value].estimator)
    ]
    if not tasks:
        return tuned
    with workers.timed("tune"):
        results = workers.map("rivals", _winners, tasks, lambda _: "comparing slices", (point_sets, targets))
    by_winner: dict[int, dict[int | None, list[str]]] = defaultdict(lambda: defaultdict(list))
    for task, winners in zip(tasks, results, strict=True):
        for field, winner in zip(task.fields, winners, strict=True):
            by_winner[field.label.value][winner].append(field.label.slice_name)

    values = list(settings.values)
    divided = {value for value, groups in by_winner.items() if len(groups) > 1}
    for value in divided:
        groups = by_winner[value]
        rest = None if None in groups else max(groups, key=lambda winner: len(groups[winner]))
        own = [SliceMethod(tuple(names), values[value].fixed) for key, names in groups.items() if key != rest]
        values[value] = replace(values[value], by_slice=tuple(own))
    again = _only(point_sets, lambda label: label.value in divided)
    return tuned | _tune_apart(again, replace(settings, values=tuple(values)), targets, workers, "tune again")


def _tune_apart(
    point_sets: Sequence[PointSet], settings: FitSettings, targets: TargetSample, workers: Workers, stage: str
) -> dict[int, Tuned]:
    """Tune the slices that have no method of their own, and then the slices of each such method."""
    values = settings.values
    places = [{name: n for n, one in enumerate(own.by_slice) for name in one.slices} for own in values]

    def tune_those(place: int | None, settings: FitSettings) -> dict[int, Tuned]:
        chosen = _only(point_sets, lambda label: places[label.value].get(label.slice_name) == place)
        name = stage if place is None else f"{stage} slices {place + 1}"
        return tune(chosen, settings, targets, workers, name) if chosen else {}

    tuned = tune_those(None, settings)
    for place in range(max(len(own.by_slice) for own in values)):
        with_own = [
            replace(own, fixed=own.by_slice[place].fixed) if place < len(own.by_slice) else own
            for own in values
        ]
        for value, found in tune_those(place, replace(settings, values=tuple(with_own))).items():
            common = tuned.get(value, found)
            others = (*common.others, (values[value].by_slice[place].slices, found))
            tuned[value] = common._replace(others=others)
    return tuned


def _only(point_sets: Sequence[PointSet], is_kept: Callable[[Label], bool]) -> list[PointSet]:
    kept = ([field for field in one.fields if is_kept(field.label)] for one in point_sets)
    return [
        one if len(fields) == len(one.fields) else replace(one, fields=fields)
        for one, fields in zip(point_sets, kept, strict=True)
        if fields
    ]


def _tasks(
    point_sets: Sequence[PointSet], placed: list[Placed], value: ValueSettings, common: Estimator
) -> list[_Task]:
    """Each slice is judged by its fullest field."""
    if value.by_slice or not {"kernel", "smoothing"} & set(open_settings(value.fixed)):
        return []
    by_size = sorted(placed, key=lambda one: point_sets[one.set_number].count)
    fullest = list({one.field.label.slice: one for one in by_size}.values())
    fullest = [one for one in fullest if point_sets[one.set_number].count >= _FEWEST_POINTS]
    if len(fullest) < 2:
        return []
    return [
        _Task(number, [fullest[place].field for place in places], common, value.fixed)
        for number, places in places_by_key(one.set_number for one in fullest).items()
    ]


def _winners(shared: tuple[Sequence[PointSet], TargetSample], task: _Task) -> list[int | None]:
    """For each field, the number of the rival that clearly beats the common method most, if any does."""
    point_sets, targets = shared
    point_set = point_sets[task.set_number]
    validator = CrossValidation(
        [sample_holes(point_set, [task.fields], targets, FEW_HOLES, seed=0)], point_set.space.radius
    )

    def squares(estimator: Estimator) -> Floats:
        """(holes, fields)"""
        residuals = validator.predict(estimator.without_growth(), ENOUGH_TO_RANK).value - validator.observed
        return np.nan_to_num(residuals**2).reshape(len(residuals), len(task.fields), -1).sum(axis=2)

    common = squares(task.common)
    savings = np.array([common - squares(rival) for rival in _rivals(task.fixed, validator, point_set)])
    means, errors = savings.mean(axis=1), savings.std(axis=1) / np.sqrt(max(validator.distinct, 1))
    # Rounding can favour any method on a field that all of them reproduce.
    sizes = (validator.observed**2).reshape(len(common), len(task.fields), -1).mean(axis=(0, 2))
    least = np.maximum(_GAIN * common.mean(axis=0), np.finfo(float).eps * sizes)
    means[means <= np.maximum(least, _STANDARD_ERRORS * errors)] = 0
    return [int(own.argmax()) if own.any() else None for own in means.T]


def _rivals(fixed: Fixed, validator: CrossValidation, point_set: PointSet) -> list[Estimator]:
    """They keep to whatever is fixed."""
    variance = float(np.median(validator.variances)) or 1.0
    rivals = [_ROUGH, _SMOOTH, _NOISY]
    if {"kernel", "degree"} & set(fixed):
        rivals = [{}, {}]
    # A kernel such as r³ needs smoothing of the order of the spacing cubed.
    method = untuned_method(rivals[-1] | fixed, point_set.space.free_dim, point_set.count)
    power = 0.0 if has_shape(method.kernel) else method.power or KERNELS[method.kernel].power or 0.0
    rivals[-1] = rivals[-1] | {"smoothing": _NOISY_SMOOTHING * validator.spacing**power / variance}
    space = point_set.space
    return [
        untuned_estimator(rival | fixed, space.free_dim, point_set.count, space.sphere) for rival in rivals
    ]
