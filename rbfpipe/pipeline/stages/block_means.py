"""For `grid.sampling: mean`, dense points are first averaged in blocks several times smaller than a cell.

So the cost of a cell's mean does not depend on how many points the cell holds. Blocks are cells of the
lattice, and their means are taken in the user's units.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import data_numbers_of, side_by_side
from rbfpipe.model.fitted import FittedField, FittedValue
from rbfpipe.model.points import PointSet
from rbfpipe.model.settings import ValueSettings
from rbfpipe.model.steps import Estimate, Places
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.cell_means import most_samples
from rbfpipe.pipeline.stages.index.build import index_groups
from rbfpipe.pipeline.stages.index.groups import Written, group_of
from rbfpipe.pipeline.stages.index.parts import Builder
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.kinds import NUMBERS
from rbfpipe.rbf.points.density import typical_variance
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.space import RegularGrid

_SPAN_POINTS = 1 << 17  # of one task. A block that two tasks share becomes two points, which does no harm
_FEWEST_IN_BLOCK = 2  # points in a typical one; with fewer, blocks gain nothing


class _Averager(NamedTuple):
    """What all the tasks share."""

    point_sets: Sequence[PointSet]
    settings: Sequence[ValueSettings]
    fitted: dict[int, FittedValue]


class _Task(NamedTuple):
    set_number: int
    points: range
    halvings: int  # from the lattice's side to a block's


def average_blocks(
    journal: Journal,
    builder: Builder,
    point_sets: Sequence[PointSet],
    settings: Sequence[ValueSettings],
    fitted: dict[int, FittedValue],
    grid: RegularGrid,
) -> list[PointSet]:
    """The point sets, with the means of blocks in place of points wherever a typical block holds several."""
    tasks: dict[int, list[_Task]] = {}  # by set
    for number, point_set in enumerate(point_sets):
        halvings = _halvings(point_set, grid)
        if halvings is not None:
            tasks[number] = [_Task(number, span, halvings) for span in point_set.spans(_SPAN_POINTS)]
    averaged = list(point_sets)
    with journal.timed("index"):
        every_task = [task for own in tasks.values() for task in own]
        averager = _Averager(point_sets, settings, fitted)
        written = iter(journal.map("average", _average, every_task, lambda _: "averaging points", averager))
        groups = [
            group_of(point_sets[number].fields, point_sets[number].columns, [next(written) for _ in own])
            for number, own in tasks.items()
        ]
        for number, blocks in zip(tasks, index_groups(journal, builder, groups, " blocks"), strict=True):
            original = point_sets[number]
            averaged[number] = replace(
                blocks,
                hull=original.hull,
                mask_points=original.mask_points or original,
                missing=original.missing,
                measured_variance=typical_variance(original.open()),
            )
    return averaged


def _halvings(point_set: PointSet, grid: RegularGrid) -> int | None:
    """How often to halve the lattice until a block spans at most two samples of a cell.

    Returns None if such blocks would hold too few points to be worth making.
    """
    space, lattice = point_set.space, point_set.lattice
    widths = space.fit_lengths(grid.steps)
    if not widths.any():
        return None
    widest_block = 2 * widths[widths > 0].min() / max(most_samples(space.dim), 4)
    # Points that fill less than one block become a single point. Any slope between them would be carried
    # many times their extent, to the far side of the cell.
    halvings = min(max(math.ceil(math.log2(lattice.side / widest_block)), 0), lattice.bits)
    points_in_block = (lattice.side / 2**halvings / point_set.spacing) ** space.free_dim
    return halvings if points_in_block >= _FEWEST_IN_BLOCK else None


def _average(averager: _Averager, task: _Task) -> Written:
    point_set = averager.point_sets[task.set_number]
    columns, lattice = point_set.columns, point_set.lattice
    rows = point_set.open().rows(task.points.start, task.points.stop)
    rows = columns.with_values(rows, data_numbers_of(point_set.fields))
    blocks = lattice.keys(rows) >> (columns.dim * (lattice.bits - task.halvings))
    _, starts, sizes = np.unique(blocks, return_index=True, return_counts=True)
    leaders = np.repeat(starts, sizes)  # the first row of each row's block
    if point_set.basins:  # a block gets a point on each side of a barrier
        leaders = point_set.basins.barriers.split_groups(rows, leaders)
        sizes = np.unique(leaders, return_counts=True)[1]

    means = merge_rows(rows, leaders, columns.dim, median=False)
    fields = [averager.fitted[field.label.value].at(field) for field in side_by_side(point_set.fields)]
    # A mean on the scale of the fit is already right for plain numbers, and for an angle's unit vectors.
    if nonlinear := [
        one for one in fields if one.field.kind == NUMBERS and (one.field.transform or one.clip)
    ]:
        has_sigma = averager.settings[nonlinear[0].field.label.value].has_sigma
        variances = columns.variances(means)
        means = _means_in_user_units(nonlinear, has_sigma, rows, columns, leaders)
        columns.variances(means)[:] = variances
    point_set.space.onto_sphere(means, sizes > 1)
    return point_set.save(f"blocks-{task.set_number}-{task.points.start}", means)


def _means_in_user_units(
    fields: Sequence[FittedField], has_sigma: bool, rows: Floats, columns: Columns, leaders: Ints
) -> Floats:
    """The blocks' mean points, with these fields averaged before their steps."""
    undone = rows.copy()
    for fitted in fields:
        values = fitted.field.in_user_units(rows, columns)
        # An exact surface passes through the points, so it is clipped where they are beyond the bounds. With
        # smoothing they may be beyond by mere noise, and clipping that would bias the mean.
        if fitted.clip and not fitted.estimator.settings().get("smoothing"):
            values = fitted.clip.bounded(values)
        fitted.field.numbers_in(undone, columns)[:, 0] = values
    if has_sigma:  # on the scale of a logarithm, the highest values would seem the most certain
        field = fields[0].field
        as_held = Estimate(field.numbers_in(rows, columns), std=np.sqrt(columns.variances(rows))[:, None])
        sigma = field.back(as_held, Places.of_points(rows, columns)).std
        assert sigma is not None
        columns.variances(undone)[:] = sigma[:, 0] ** 2
    means = merge_rows(undone, leaders, columns.dim, median=False)
    for fitted in fields:
        numbers = fitted.field.numbers_in(means, columns)
        numbers[:] = fitted.field.forward(numbers[:, 0], Places.of_points(means, columns))
    return means
