"""The test for aliasing: whether the nodes of a grid that is coarser than the data show false relief."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fitted import FittedField, FittedValue, SharedFit
from rbfpipe.model.points import PointSet, fields_by_value
from rbfpipe.model.steps import Places
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.cell_means import COARSE, Integrator, sample_counts
from rbfpipe.pipeline.stages.target_sample import sample_nodes
from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.rbf.estimator import predict_anywhere
from rbfpipe.rbf.points.tree import MEAN
from rbfpipe.rbf.surface import Layers
from rbfpipe.space import RegularGrid
from rbfpipe.space.cells import cell_bounds

_MOST_DIMENSIONS = 3  # above it, a cell takes too many samples
_TESTED_CELLS = 32
_TRIED_NODES = 16 * _TESTED_CELLS  # among which to look for those that lie in the data
_MOST_SAMPLES = 4  # along each axis of a tested cell
_MOST_LOADED = 1_000_000  # points


class Aliasing(NamedTuple):
    """Typical sizes, in the user's units."""

    false_relief: float  # of the difference between a node and the mean of its cell
    real_relief: float  # of the difference between the means of neighbouring cells


class _Task(NamedTuple):
    point_set: PointSet
    fitted: FittedField


def measure_aliasing(
    journal: Journal, point_sets: Sequence[PointSet], fitted: dict[int, FittedValue], grid: RegularGrid
) -> dict[int, Aliasing]:
    """For each value whose points are much denser than the nodes, at the step that has most of them."""
    tasks = {}
    for value, steps in fields_by_value(point_sets).items():
        fullest = max(steps, key=lambda step: point_sets[step.set_number].count)
        point_set = point_sets[fullest.set_number]
        if fullest.field.kind.has_mean and _is_coarse(grid, point_set):
            tasks[value] = _Task(point_set, fitted[value].at(fullest.field))
    with journal.timed("tune"):
        found = journal.map("alias", _measure, list(tasks.values()), lambda _: "testing for aliasing", grid)
    return dict(zip(tasks, found, strict=True))


def _is_coarse(grid: RegularGrid, point_set: PointSet) -> bool:
    has_several_nodes = np.array(grid.shape[::-1]) > 1
    widest = point_set.space.fit_lengths(grid.steps)[has_several_nodes].max(initial=0)
    return point_set.space.dim <= _MOST_DIMENSIONS and widest > COARSE * point_set.spacing


def _measure(grid: RegularGrid, task: _Task) -> Aliasing:
    point_set, space = task.point_set, task.point_set.space
    index = point_set.open(_MOST_LOADED)
    nodes = [column[:_TRIED_NODES] for column in sample_nodes(grid)]
    is_in_data = index.distances(space.embed(nodes), 2 * point_set.spacing, exact=False) < np.inf
    chosen = np.flatnonzero(is_in_data)[:_TESTED_CELLS]
    if not len(chosen):
        return Aliasing(0.0, 0.0)
    nodes = [column[chosen] for column in nodes]

    # The test is of the data's own detail, so every place counts as the mean point does.
    def places_at(coordinates: list[Floats]) -> Places:
        mean_points = np.tile(point_set.top.summaries[0, MEAN], (len(coordinates[0]), 1))
        return Places.of_points(mean_points, point_set.columns)

    cells = cell_bounds(grid, nodes, space.sphere)
    # Each cell is compared with the next one along one axis, and the axes take turns.
    is_own_axis = np.arange(space.dim)[:, None] == np.arange(len(chosen)) % space.dim
    both = np.concatenate([cells, cells + np.where(is_own_axis, cells[1] - cells[0], 0.0)], axis=2)
    counts = np.minimum(sample_counts(space, grid, index), _MOST_SAMPLES).tolist()
    shared, layers = SharedFit([task.fitted], point_set), Layers()
    integrator = Integrator(index, space, grid.steps, counts, places_at, layers)
    (means,), _ = integrator.means(shared, both, shifts=np.zeros(both.shape[1:]))
    own_means, next_means = np.split(means.value, 2)
    surface = predict_anywhere(
        shared.estimator, index, space.radius, shared.data_numbers(layers), space.embed(nodes), layers
    )
    (at_nodes,) = shared.predict(surface, places_at(nodes))

    def typical_difference(values: Floats) -> float:
        differences = task.fitted.field.kind.near(values, own_means) - own_means
        return MEDIAN_TO_STD * float(np.median(np.abs(differences)))

    return Aliasing(typical_difference(at_nodes.value), typical_difference(next_means))
