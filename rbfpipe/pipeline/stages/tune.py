"""The tune stage: choose each value's method, and cross-validate it, on a bounded sample."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Field
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.runs import Run, value_ranges
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.transforms import Transform
from rbfpipe.rbf.tuning.choose import CHECKING_HOLES, TUNING_HOLES, Choice, choose_methods, open_settings
from rbfpipe.rbf.tuning.cross_validation import Sample
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE, draw_holes, probe_gaps
from rbfpipe.space import RegularGrid, Targets

_MOST_STEPS = 24  # of one value; the holes are shared among them
_FEWEST_GROUPS, _POINTS_IN_GROUPS = 3, 3_000_000  # more groups are sampled only while they are small
_MOST_LOADED = 4_000_000


class Sampler(NamedTuple):
    """Draws holes in the indexes, as wide as the gaps that a sample of the `targets` faces."""

    indexes: Sequence[StoredIndex]
    targets: Floats
    limit: float
    sphere_radius: float
    has_window: bool
    resolution: float
    threads: int = 1  # for one task

    @classmethod
    def of(cls, job: Job, indexes: Sequence[StoredIndex], targets: Targets) -> "Sampler":
        limit = float(job.space.to_chord(job.config.grid.max_distance or 0.0)) or math.inf
        return cls(
            indexes,
            _sample_targets(job, targets),
            limit,
            job.space.radius,
            bool(job.config.input.time_window),
            _resolution(job, targets),
        )

    def sample(self, group: int, holes: int, columns: Ints, seed: int) -> Sample:
        stored = self.indexes[group]
        index = stored.open(_MOST_LOADED)
        targets = self.targets[stored.hull.contains(self.targets)] if stored.hull else self.targets
        measured = stored.measured.open(_MOST_LOADED) if stored.measured and self.has_window else None
        sphere = bool(self.sphere_radius)
        drawn = draw_holes(index, targets, self.limit, holes, sphere, seed, measured)
        sample = Sample(
            index, *drawn, columns, stored.trends, probes=probe_gaps(index, targets, holes, sphere)
        )
        return sample._replace(resolution=self.resolution, threads=self.threads)


def _resolution(job: Job, targets: Targets) -> float:
    """A grid's shortest step. Other targets, and gradients, can show any detail."""
    if not isinstance(targets, RegularGrid) or "gradient" in job.config.output.layers:
        return 0.0
    return float(job.space.fit_lengths(targets.steps).min())


def sample_nodes(targets: Targets) -> list[Floats]:
    """The grid coordinates of some targets, in random order."""
    return targets.take(
        np.random.default_rng(0).choice(targets.size, min(targets.size, TARGET_SAMPLE), replace=False)
    )


def _sample_targets(job: Job, targets: Targets) -> Floats:
    positions = (space := job.space).embed(nodes := sample_nodes(targets))
    usable = np.isfinite(positions).all(axis=1)
    if job.mask:
        usable &= job.mask.contains(space, nodes)
    if space.sphere and isinstance(targets, RegularGrid):  # by area, or the poles would have most say
        widths = np.hypot(positions[:, 0], positions[:, 1])
        usable &= np.random.default_rng(1).random(len(widths)) * widths.max() <= widths
    return positions[usable]


class _Task(NamedTuple):
    values: list[int]
    settings: list[dict[str, Any]]
    fields: dict[int, list[list[Field]]]  # for each group that is sampled, each value's steps
    holes: int
    transform: Transform
    shun_suspects: bool


def _tune(sampler: Sampler, task: _Task) -> list[Choice]:
    samples, drawn, steps = [], 0, sum(len(fields[0]) for fields in task.fields.values())
    for group, fields in task.fields.items():
        columns = np.hstack([[field.columns for field in own] for own in fields])
        samples.append(sampler.sample(group, task.holes * len(columns) // steps, columns, drawn))
        drawn += len(samples[-1].holes)
    return choose_methods(samples, sampler.sphere_radius, task.settings, task.transform, task.shun_suspects)


def fields_by_value(indexes: Sequence[StoredIndex]) -> dict[int, list[tuple[int, Field]]]:
    """Each value's fields in time order, with the numbers of their groups."""
    found = defaultdict(list)
    for group, stored in enumerate(indexes):
        for field in stored.fields:
            found[field.value].append((group, field))
    return {value: sorted(found[value], key=lambda pair: pair[1].time) for value in sorted(found)}


def _sampled_steps(
    indexes: Sequence[StoredIndex],
    steps: list[tuple[int, Field]],
    ranges: dict[tuple[int, int], tuple[float, float]],
) -> dict[int, list[Field]]:
    """Some of one value's steps, by group: well filled, and spread over time.

    They are likelier the more they vary, since a dry day says nothing about the method.
    """
    spreads = np.array([np.ptp(ranges[field.time, field.value]) for _, field in steps])
    spreads = spreads if spreads.any() else np.ones(len(steps))
    points = np.array([indexes[group].points for group, _ in steps]) * (spreads > 0)
    weights = np.sqrt(np.minimum(spreads, np.quantile(spreads[spreads > 0], 0.9))) * (
        2 * points >= points.max()
    )
    count = min(max(_POINTS_IN_GROUPS // points.max(), _FEWEST_GROUPS), _MOST_STEPS)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
    by_group = defaultdict(list)
    for group, field in (steps[k] for k in np.unique(chosen)):
        by_group[group].append(field)
    return by_group


def fixed_settings(job: Job) -> list[dict[str, Any]]:
    config = job.config
    return [config.method.for_value(name).fixed(name in config.input.sigma) for name in config.input.values]


def _tasks(
    config: Config,
    indexes: Sequence[StoredIndex],
    runs: Sequence[Run],
    settings: Sequence[dict[str, Any]],
    thorough: bool,
) -> list[_Task]:
    """Values with the same points are tuned in one task."""
    tasks: dict[tuple, _Task] = {}
    ranges, transforms, shun = value_ranges(runs), config.transforms, config.input.outliers == "warn"
    thorough |= "std" in config.output.layers
    for value, steps in fields_by_value(indexes).items():
        relied_on = thorough or config.input.values[value] in config.output.max_rmse
        holes = TUNING_HOLES if relied_on or open_settings(settings[value]) else CHECKING_HOLES
        sampled, transform = _sampled_steps(indexes, steps, ranges), transforms[value]
        kind = (holes, transform.name, *((group, len(fields)) for group, fields in sampled.items()))
        task = tasks.setdefault(kind, _Task([], [], {group: [] for group in sampled}, holes, transform, shun))
        task.values.append(value)
        task.settings.append(settings[value])
        for group, fields in sampled.items():
            task.fields[group].append(fields)
    return list(tasks.values())


def tune(
    job: Job,
    journal: Journal,
    sampler: Sampler,
    runs: Sequence[Run],
    settings: Sequence[dict[str, Any]],
    thorough: bool = False,
) -> dict[int, Choice]:
    """A choice for each value that has points. `thorough` checks a fixed method as closely as a tuned one."""
    names = job.config.input.values
    with journal.timed("tune"):
        tasks = _tasks(job.config, sampler.indexes, runs, settings, thorough)
        if journal.runner.in_process:  # the threads that get no task help the others
            sampler = sampler._replace(threads=max(journal.runner.slots // max(len(tasks), 1), 1))
        results = journal.map("tune", _tune, tasks, lambda task: f'tuning "{names[task.values[0]]}"', sampler)
    return {
        value: choice
        for task, choices in zip(tasks, results, strict=True)
        for value, choice in zip(task.values, choices, strict=True)
    }
