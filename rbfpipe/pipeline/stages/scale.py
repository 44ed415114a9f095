"""The scale stage, for `axis_scale: auto`: tune the axes' factors on a sample, before the scan."""

from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Group, group_fields
from rbfpipe.pipeline.stages.scan import scan
from rbfpipe.rbf.tuning.axis_scale import MOST_POINTS, tune_axis_scale
from rbfpipe.rbf.warm import warm
from rbfpipe.space import Space
from rbfpipe.store import Folder

_SAMPLED_PIECES = 8


class _Task(NamedTuple):
    group: Group
    space: Space


def _tune(folder: Folder, task: _Task) -> list[float]:
    (group, space), random = task, np.random.default_rng(0)
    tables = (segment.read(folder) for segment in group.strands[0])
    rows = np.concatenate([table[random.random(len(table)) * group.points < MOST_POINTS] for table in tables])
    rows = rows[:, : space.fit_dim + 1 + group.fields[0].width]
    rows = rows[np.lexsort(rows.T)]
    tied = 3 if space.sphere else 2 if space.crs_wkt else 1  # east and north of a CRS share their unit
    return tune_axis_scale(rows, space.fit_dim, tied, space.radius)[int(space.sphere) :].tolist()


def tuned_scale(job: Job, journal: Journal) -> list[float]:
    """From the first value that the sample holds, at its best-filled time step."""
    pieces = np.unique(np.linspace(0, len(job.source.names) - 1, _SAMPLED_PIECES).astype(int)).tolist()
    runs = [run for piece in scan(job, journal, pieces, "sample") for run in piece.runs]
    if not (groups := group_fields(job, runs, across_steps=False)):
        return list(job.space.axis_scale)
    group = min(groups, key=lambda group: (group.fields[0].value, -group.points))
    with journal.timed("scale"):
        warm(outlier_test=False)
        return journal.map(
            "scale", _tune, [_Task(group, job.space)], lambda _: "scaling the axes", journal.points
        )[0]
