"""The tune stage: choose each value's method, and cross-validate it, on a bounded sample."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import QualityError
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.tuning.choose import CHECKING_HOLES, TUNING_HOLES, Choice, choose_methods, open_settings
from rbfpipe.rbf.tuning.cross_validation import Sample
from rbfpipe.rbf.tuning.holes import TARGET_SAMPLE, draw_holes
from rbfpipe.space import RegularGrid, Targets

_MOST_GROUPS = 3  # of a value's groups of time steps; the holes are shared among them
_MOST_LOADED = 4_000_000


class _Tuner(NamedTuple):
    indexes: Sequence[StoredIndex]
    targets: Floats
    limit: float
    sphere_radius: float


class _Task(NamedTuple):
    values: list[int]
    settings: list[dict[str, Any]]
    columns: dict[int, list[list[int]]]  # for each group that is sampled, each value's columns
    holes: int


def _tune(tuner: _Tuner, task: _Task) -> list[Choice]:
    samples = []
    for group, columns in task.columns.items():
        stored = tuner.indexes[group]
        index, targets = stored.open(_MOST_LOADED), tuner.targets
        targets = targets[stored.hull.contains(targets)] if stored.hull else targets
        holes, rows = draw_holes(
            index, targets, tuner.limit, task.holes // len(task.columns), bool(tuner.sphere_radius)
        )
        samples.append(Sample(index, holes, rows, np.array(columns).T))
    return choose_methods(samples, tuner.sphere_radius, task.settings)


def _sample_targets(job: Job, targets: Targets) -> Floats:
    chosen = np.random.default_rng(0).choice(targets.size, min(targets.size, TARGET_SAMPLE), replace=False)
    positions = job.space.embed(targets.take(chosen))
    usable = np.isfinite(positions).all(axis=1)
    if job.space.sphere and isinstance(targets, RegularGrid):  # by area, or the poles would have most say
        widths = np.hypot(positions[:, 0], positions[:, 1])
        usable &= np.random.default_rng(1).random(len(widths)) * widths.max() <= widths
    return positions[usable]


def _sampled_columns(indexes: Sequence[StoredIndex]) -> dict[int, dict[int, list[int]]]:
    """For each value, its columns in a few well-filled groups spread over time."""
    places: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for group, stored in enumerate(indexes):
        for column, field in enumerate(stored.fields):
            places[field.value][group].append(column)
    for value, columns in places.items():
        most = max(indexes[group].points for group in columns)
        filled = [group for group in columns if 2 * indexes[group].points >= most]
        chosen = np.linspace(0, len(filled) - 1, _MOST_GROUPS).round().astype(int)
        places[value] = {filled[k]: columns[filled[k]] for k in chosen}
    return places


def fixed_settings(job: Job) -> list[dict[str, Any]]:
    config = job.config
    return [config.method.for_value(name).fixed(name in config.input.sigma) for name in config.input.values]


def _tasks(
    config: Config, indexes: Sequence[StoredIndex], settings: Sequence[dict[str, Any]], thorough: bool
) -> list[_Task]:
    """Values with the same points are tuned in one task."""
    tasks: dict[tuple, _Task] = {}
    thorough |= "std" in config.output.layers
    for value, columns in sorted(_sampled_columns(indexes).items()):
        relied_on = thorough or config.input.values[value] in config.output.max_rmse
        holes = TUNING_HOLES if relied_on or open_settings(settings[value]) else CHECKING_HOLES
        kind = (holes, *((group, len(mine)) for group, mine in columns.items()))
        task = tasks.setdefault(kind, _Task([], [], {group: [] for group in columns}, holes))
        task.values.append(value)
        task.settings.append(settings[value])
        for group, mine in columns.items():
            task.columns[group].append(mine)
    return list(tasks.values())


def tune(
    job: Job,
    journal: Journal,
    indexes: Sequence[StoredIndex],
    targets: Targets,
    settings: Sequence[dict[str, Any]],
    thorough: bool = False,
) -> dict[int, Choice]:
    """A choice for each value that has points. `thorough` checks a fixed method as closely as a tuned one."""
    config, names = job.config, job.config.input.values
    limit = float(job.space.to_chord(config.grid.max_distance)) if config.grid.max_distance else math.inf
    with journal.timed("tune"):
        tuner = _Tuner(indexes, _sample_targets(job, targets), limit, job.space.radius)
        tasks = _tasks(config, indexes, settings, thorough)
        results = journal.map("tune", _tune, tasks, lambda task: f'tuning "{names[task.values[0]]}"', tuner)
    return {
        value: choice
        for task, choices in zip(tasks, results, strict=True)
        for value, choice in zip(task.values, choices, strict=True)
    }


def check_errors(config: Config, errors: dict[str, float | None]) -> None:
    """Enforce `output.max_rmse`. An error of None could not be measured."""
    for name, rmse in errors.items():
        if (most := config.output.max_rmse.get(name)) and (rmse is None or rmse > most):
            found = (
                "cannot be measured on so few points" if rmse is None else f"is {rmse:.4g}, above {most:g}"
            )
            raise QualityError(
                f'the cross-validated RMSE of "{name}" {found}, so nothing is published. '
                "Check the input for blunders, or compare methods with rbfpipe validate",
                f"output.max_rmse.{name}",
            )
