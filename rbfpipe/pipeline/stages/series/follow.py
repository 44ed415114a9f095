"""The followers' two stages: measure each one's error in the holes, and write its grid."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rbfpipe.model.fields import Label
from rbfpipe.model.fit import Fit
from rbfpipe.model.fitted import FittedField, Prediction
from rbfpipe.model.stages.check import Errors, with_allowance
from rbfpipe.model.steps import Estimate, Places
from rbfpipe.model.validation import Validation
from rbfpipe.pipeline.stages.index.segments import read_frame
from rbfpipe.pipeline.stages.runs import FileLayout, Run
from rbfpipe.pipeline.stages.scanned_points import ScannedPoints
from rbfpipe.pipeline.stages.series.weigh import RegionWeights, SavedArrays, Weighed
from rbfpipe.pipeline.stages.tile import Tally, Tiler, tally_of
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.surface import Fallbacks
from rbfpipe.rbf.weights.matrix import Weights
from rbfpipe.store import Folder, Receipts

_BATCH_NUMBERS = 1 << 23  # in the values of a task's fields, and in their results in one region
_MOST_FIELDS = 128  # in a task


class _Task(NamedTuple):
    """Some followers of one series."""

    fitted: FittedField  # of any of them, since they differ only in their labels
    runs: list[Run]
    holes: SavedArrays
    regions: list[RegionWeights]

    @property
    def labels(self) -> list[Label]:
        return [run.label(self.fitted.field.label.value) for run in self.runs]


class _Scratch(NamedTuple):
    folder: Folder
    layout: FileLayout

    def values(self, task: _Task) -> np.ndarray:
        """(fields, positions), on the scale of the fit."""
        column = self.layout.values[task.fitted.field.label.value][0]
        return np.stack([read_frame(self.folder, run, self.layout, column) for run in task.runs])


def with_followers(points: ScannedPoints, weighed: Sequence[Weighed], fitted: Fit) -> Fit:
    """For the summary: the fit with the followers' fields and errors. Their point sets hold no values."""
    tasks = list(_tasks(points, weighed, fitted))
    with points.journal.timed("check"):
        scratch = _Scratch(points.journal.points, points.layout)
        results = points.journal.map("check by weights", _check, tasks, lambda _: "checking steps", scratch)
    errors = {value: dict(own) for value, own in fitted.errors.items()}
    for task, found in zip(tasks, results, strict=True):
        for label, own in zip(task.labels, found, strict=True):
            errors[label.value][label] = with_allowance(own, fitted.tuned[label.value].at(label))
    point_sets = [
        replace(
            point_set, fields=[series.field(run, points.values[series.value]) for run in series.followers]
        )
        for series, point_set, *_ in weighed
    ]
    return replace(fitted, point_sets=fitted.point_sets + point_sets, errors=errors)


def write_followers(
    points: ScannedPoints, weighed: Sequence[Weighed], fitted: Fit, tiler: Tiler
) -> tuple[list[dict[int, Tally]], Receipts]:
    shared = _Scratch(points.journal.points, points.layout), tiler._replace(point_sets=[])
    tasks = list(_tasks(points, weighed, fitted))
    return points.journal.write(
        "apply weights", _write, tasks, lambda _: "applying weights", shared, tiler.writer.folder
    )


def _tasks(points: ScannedPoints, weighed: Sequence[Weighed], fitted: Fit) -> Iterator[_Task]:
    for series, _, holes, regions in weighed:
        field = fitted.values[series.value].at(series.field(series.followers[0], points.values[series.value]))
        largest = max([series.leader.rows, *(math.prod(_shape(one)) for one in regions)])
        most = min(max(_BATCH_NUMBERS // largest, 1), _MOST_FIELDS)
        for some in np.array_split(np.arange(len(series.followers)), math.ceil(len(series.followers) / most)):
            yield _Task(field, series.followers[some[0] : some[-1] + 1], holes, regions)


def _shape(weights: RegionWeights) -> list[int]:
    return [span.stop - span.start for span in weights.region]


def _in_user_units(fitted: FittedField, numbers: Floats) -> Prediction:
    return fitted.predict(Estimate(numbers[:, None]), Places.bare(len(numbers)))


def _check(scratch: _Scratch, task: _Task) -> list[Errors]:
    arrays = task.holes.load(scratch.folder)
    shape = len(arrays["indptr"]) - 1, task.runs[0].rows
    matrix = csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
    errors, unclipped, none = [], replace(task.fitted, clip=None), np.empty(0)
    for values in scratch.values(task):
        in_holes, at_points = np.split(matrix @ values, 2)
        predicted, hidden = _in_user_units(task.fitted, in_holes), _in_user_units(unclipped, at_points)
        errors.append(
            Errors.of(Validation(hidden.value, predicted.value, std=none, gaps=none, std_factor=1.0))
        )
    return errors


def _write(shared: tuple[_Scratch, Tiler], task: _Task) -> dict[int, Tally]:
    scratch, tiler = shared
    values, tallies = scratch.values(task), defaultdict[int, Tally](Tally)
    for region in task.regions:
        numbers, results, fallbacks = _applied(scratch.folder, region, values)
        grid = np.full(math.prod(_shape(region)), np.nan)
        for label, result in zip(task.labels, results, strict=True):
            prediction = _in_user_units(task.fitted, result)
            grid[numbers] = prediction.value
            tiler.write(tiler.wanted.names[label.value], label, region.region, grid.reshape(_shape(region)))
            tallies[label.value] = tallies[label.value].plus(tally_of(prediction, fallbacks))
    return dict(tallies)


def _applied(
    folder: Folder, region: RegionWeights, values: np.ndarray
) -> tuple[np.ndarray, Floats, Fallbacks]:
    """The numbers of the region's unmasked targets, and each field's results there."""
    results = np.empty((len(values), math.prod(_shape(region))))
    numbers, filled, fallbacks = [], 0, Fallbacks()
    for part in region.parts:
        arrays = part.load(folder)
        weights = Weights.from_arrays(arrays)
        numbers.append(arrays["numbers"])
        weights.apply(values, results[:, filled : filled + len(numbers[-1])])
        filled += len(numbers[-1])
        fallbacks = fallbacks.plus(weights.fallbacks)
    return np.concatenate(numbers), results[:, :filled], fallbacks
