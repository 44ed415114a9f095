"""The check stage: cross-validate every time step with its value's method, on a few holes each."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.output import show_time
from rbfpipe.pipeline.stages.index.groups import Field
from rbfpipe.pipeline.stages.tune import Sampler, fields_by_value
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.transforms import Transform
from rbfpipe.rbf.tuning.choose import CHECKING_HOLES, Choice, affordable
from rbfpipe.rbf.tuning.cross_validation import CrossValidation, Validation

_HOLES = 64  # for each step, which shows one that is twice as bad as the rest
_SEEDS = 1_000_003  # a prime, so that regular times give different seeds


class Errors(NamedTuple):
    """Means over some holes, in the value's own units. They are NaN if there are no holes."""

    holes: int
    squared: float
    absolute: float
    bias: float
    mean: float  # of the hidden values
    variance: float

    @classmethod
    def of(cls, validation: Validation) -> "Errors":
        residuals, observed = validation.predicted - validation.observed, validation.observed
        if not len(residuals):
            return cls(0, *[math.nan] * 5)
        means = (numbers.mean() for numbers in (residuals**2, np.abs(residuals), residuals, observed))
        return cls(len(residuals), *map(float, means), float(observed.var()))  # type: ignore[call-arg,arg-type]

    @classmethod
    def pooled(cls, parts: Sequence["Errors"], transform: Transform) -> "Errors":
        if not (measured := [part for part in parts if part.holes]):
            return parts[0]
        holes, squared, absolute, bias, means, variances = np.array(measured).T
        means, shares = transform.near(means, means[:1]), holes / holes.sum()
        spread = variances + (means - shares @ means) ** 2
        return cls(
            int(holes.sum()), *(float(shares @ column) for column in (squared, absolute, bias, means, spread))
        )

    @property
    def rmse(self) -> float:
        return math.sqrt(self.squared)


class _Task(NamedTuple):
    group: int
    fields: list[Field]
    method: Method
    transform: Transform
    holes: int


def _check(sampler: Sampler, task: _Task) -> list[Errors]:
    columns = np.concatenate([field.columns for field in task.fields])[None]
    sample = sampler.sample(task.group, task.holes, columns, task.fields[0].time % _SEEDS)
    validator = CrossValidation(
        [affordable(sample, task.method.patch_points)], sampler.sphere_radius, task.transform
    )
    return [Errors.of(found) for found in validator.validate(task.method, list(range(len(task.fields))))]


def check_steps(
    job: Job, journal: Journal, sampler: Sampler, choices: dict[int, Choice]
) -> dict[int, dict[int, Errors]]:
    """The errors of each value at each time. A value with one step has had its check in the tuning."""
    config, errors = job.config, dict[int, dict[int, Errors]]()
    shared: dict[tuple, list[Field]] = defaultdict(list)
    for value, steps in fields_by_value(sampler.indexes).items():
        errors[value] = {steps[0][1].time: Errors.of(choices[value].validation)}
        holes = CHECKING_HOLES if config.input.values[value] in config.output.max_rmse else _HOLES
        transform = config.transforms[value]
        for group, field in steps if len(steps) > 1 else ():
            shared[group, choices[value].method, transform, holes].append(field)
    if tasks := [_Task(group, fields, *rest) for (group, *rest), fields in shared.items()]:
        with journal.timed("check"):
            results = journal.map(
                "check", _check, tasks, lambda task: f"checking {show_time(task.fields[0].time)}", sampler
            )
        for task, found in zip(tasks, results, strict=True):
            for field, own in zip(task.fields, found, strict=True):
                errors[field.value][field.time] = own
    return errors
