"""The scale stages: tune the axes' factors before the scan, and that of time after it, on samples."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.compiling import compile_kernels
from rbfpipe.pipeline.stages.index.groups import Group, group_fields
from rbfpipe.pipeline.stages.runs import Run, row_digests
from rbfpipe.pipeline.stages.scan import scan
from rbfpipe.pipeline.stages.tune import Sampler
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.tuning.axis_scale import MOST_POINTS, tune_axis_scale
from rbfpipe.rbf.tuning.time_scale import tune_time_scale
from rbfpipe.space import Space, Targets
from rbfpipe.store import Folder

_SAMPLED_PIECES, _SAMPLED_STEPS = 8, 6


class _Task(NamedTuple):
    group: Group
    space: Space


def _sample(folder: Folder, group: Group) -> Floats:
    """Some points with the first field. Their positions decide which, so the files and their order do not."""
    dim, tables = len(group.low), []
    for segment in group.strands[0]:
        table = segment.read(folder)[:, : dim + 1 + group.fields[0].width]
        tables.append(table[row_digests(list(table.T[:dim])) / 2**64 * group.points < MOST_POINTS])
    rows = np.concatenate(tables)
    return rows[np.lexsort(rows.T)]


def _tune(folder: Folder, task: _Task) -> list[float]:
    rows, space = _sample(folder, task.group), task.space
    tied = 3 if space.sphere else 2 if space.crs_wkt else 1  # east and north of a CRS share their unit
    return tune_axis_scale(rows, space.fit_dim, tied, space.radius)[space.sphere :][: space.dim].tolist()


def tuned_scale(job: Job, journal: Journal) -> list[float]:
    """From the first value that the sample holds, at its best-filled time step."""
    pieces = np.unique(np.linspace(0, len(job.source.names) - 1, _SAMPLED_PIECES).astype(int)).tolist()
    runs = [run for piece in scan(job, journal, pieces, "sample") for run in piece.runs]
    if not (groups := group_fields(job, runs, across_steps=False)):
        return list(job.space.axis_scale)
    group = min(groups, key=lambda group: (group.fields[0].value, -group.points))
    compile_kernels(job, journal)
    with journal.timed("scale"):
        return journal.map(
            "scale", _tune, [_Task(group, job.space)], lambda _: "scaling the axes", journal.points
        )[0]


def _tune_time(shared: tuple[Folder, Sampler], groups: list[Group]) -> float:
    folder, sampler = shared
    return tune_time_scale(
        [_sample(folder, group) for group in groups], sampler.targets[:, :-1], sampler.limit
    )


def tuned_time_scale(job: Job, journal: Journal, runs: Sequence[Run], targets: Targets) -> float:
    """From the first value, at well-filled steps that are spread over time."""
    points = Counter[int]()
    for run in runs:
        points[run.time] += run.supports[0].points if run.supports[0] else 0
    most = max(points.values())
    full = sorted(time for time, count in points.items() if count >= 0.75 * most)
    times = {full[(2 * k + 1) * len(full) // (2 * _SAMPLED_STEPS)] for k in range(_SAMPLED_STEPS)}
    in_hours = replace(job, space=replace(job.space, time_scale=1.0))
    groups = group_fields(in_hours, [run for run in runs if run.time in times], across_steps=False)
    groups = [group for group in groups if group.fields[0].value == groups[0].fields[0].value]
    with journal.timed("scale"):
        shared = journal.points, Sampler.of(job, [], targets)
        return journal.map("scale time", _tune_time, [groups], lambda _: "scaling time", shared)[0]
