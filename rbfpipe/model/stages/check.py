"""The check stage: cross-validate every time step with its value's estimator, on a few holes each."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import Label
from rbfpipe.model.fitted import FittedField, SharedFit
from rbfpipe.model.points import PointSet, fields_by_value
from rbfpipe.model.settings import FitSettings, ValueSettings
from rbfpipe.model.stages.tune import Tuned
from rbfpipe.model.validation import FEW_HOLES, TargetSample, Validation, sample_holes, validate
from rbfpipe.model.workers import Workers
from rbfpipe.rbf.estimator import Estimator
from rbfpipe.rbf.kinds import Kind
from rbfpipe.rbf.tuning.choose import SEARCH_WORK
from rbfpipe.rbf.tuning.cross_validation import CrossValidation
from rbfpipe.space.calendars import Calendar

_HOLES = 64  # for each step. They are enough to show one that is twice as bad as the rest
_SEEDS = 1_000_003  # a prime, so that times at regular intervals leave different remainders


class Errors(NamedTuple):
    """Means over some holes, in the user's units. They are NaN if there are no holes."""

    holes: int
    squared: float = math.nan
    absolute: float = math.nan
    bias: float = math.nan
    mean: float = math.nan  # of the hidden values
    variance: float = math.nan  # likewise
    allowance: float = 0.0  # for targets that the holes do not stand for; see `doubt`

    @classmethod
    def of(cls, validation: Validation) -> "Errors":
        residuals = validation.predicted - validation.observed
        if not len(residuals):
            return cls(holes=0)
        return cls(
            holes=len(residuals),
            squared=float(np.mean(residuals**2)),
            absolute=float(np.mean(np.abs(residuals))),
            bias=float(residuals.mean()),
            mean=float(validation.observed.mean()),
            variance=float(validation.observed.var()),
            allowance=validation.allowance,
        )

    @classmethod
    def pooled(cls, parts: Sequence["Errors"], kind: Kind) -> "Errors":
        """The means over the holes of all the parts."""
        measured = [part for part in parts if part.holes]
        if not measured:
            return cls(holes=0)
        holes, squared, absolute, bias, means, variances, allowances = np.array(measured).T
        shares = holes / holes.sum()
        means = kind.near(means, means[:1])
        mean = shares @ means
        return cls(
            holes=int(holes.sum()),
            squared=float(shares @ squared),
            absolute=float(shares @ absolute),
            bias=float(shares @ bias),
            mean=float(mean),
            variance=float(shares @ (variances + (means - mean) ** 2)),
            allowance=math.sqrt(shares @ allowances**2),
        )

    @property
    def rmse(self) -> float:
        """To expect at the targets."""
        return math.sqrt(self.squared + self.allowance**2)

    def with_allowance_like(self, other: "Errors") -> "Errors":
        """With an allowance in the same proportion to the error in the holes as the other has."""
        if not (other.allowance and self.holes):
            return self
        return self._replace(allowance=other.allowance * math.sqrt(self.squared / other.squared))


class _Task(NamedTuple):
    """Fields with the same points and estimator. They share their holes and their fits."""

    set_number: int
    fields: list[FittedField]
    holes: int

    def describe(self, calendar: Calendar) -> str:
        return f"checking {calendar.show(self.fields[0].field.label.time)}"


def holes_of_a_step(value: ValueSettings) -> int:
    return FEW_HOLES if value.has_error_limit else _HOLES


def with_allowance(errors: Errors, tuned: Tuned) -> Errors:
    """A step has too few holes to show an allowance of its own, so it gets one like that of the tuning."""
    validation = tuned.validation
    return (
        errors.with_allowance_like(Errors.of(validation)) if validation and validation.allowance else errors
    )


def check_steps(
    point_sets: Sequence[PointSet],
    settings: FitSettings,
    tuned: dict[int, Tuned],
    targets: TargetSample,
    workers: Workers,
) -> dict[int, dict[Label, Errors]]:
    """The errors of each value's fields. A value with only one has had its check in the tuning."""
    errors: dict[int, dict[Label, Errors]] = {}
    together: dict[tuple[int, Estimator, int], list[FittedField]] = defaultdict(list)
    for value, steps in fields_by_value(point_sets).items():
        own, validation = settings.values[value], tuned[value].validation
        if validation is None:
            continue
        if len(steps) == 1:
            errors[value] = {steps[0].field.label: Errors.of(validation)}
            continue
        errors[value] = {}
        holes = holes_of_a_step(own)
        for set_number, field in steps:
            estimator = tuned[value].at(field.label).estimator
            together[set_number, estimator, holes].append(FittedField(field, estimator, own.clip))
    tasks = [_Task(set_number, fields, holes) for (set_number, _, holes), fields in together.items()]
    if tasks:
        with workers.timed("check"):
            results = workers.map(
                "check", _check, tasks, lambda task: task.describe(settings.calendar), (point_sets, targets)
            )
        for task, found in zip(tasks, results, strict=True):
            for fitted, own_errors in zip(task.fields, found, strict=True):
                label = fitted.field.label
                errors[label.value][label] = with_allowance(own_errors, tuned[label.value].at(label))
    return errors


def _check(shared: tuple[Sequence[PointSet], TargetSample], task: _Task) -> list[Errors]:
    point_sets, targets = shared
    point_set, first = point_sets[task.set_number], task.fields[0]
    # Every hole predicts all the fields, so they count as the values of a single step.
    fields = [fitted.field for fitted in task.fields]
    sample = sample_holes(point_set, [fields], targets, task.holes, seed=first.field.label.time % _SEEDS)
    sample = sample.affordable(first.estimator.cover.patch_points, SEARCH_WORK)
    validator = CrossValidation([sample], point_set.space.radius)
    validations = validate(validator, [[SharedFit(task.fields, point_set)]], point_set.columns)
    return [Errors.of(validation) for validation in validations]
