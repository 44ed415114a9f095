"""`input.reduce`: one point for each block, before anything else is done with the points.

The groups are read `by_block`, so the ordinary shuffle brings the points of a block together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fields import class_numbers
from rbfpipe.model.geometry import Geometry
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Group, Written, group_of
from rbfpipe.pipeline.stages.index.segments import Segment, read_segments, save_points
from rbfpipe.pipeline.stages.index.shuffle import Bucket, into_buckets
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.lattice import bounds, in_lattice_order
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.store import Folder


class _Reducer(NamedTuple):
    """What all the tasks share."""

    folder: Folder
    geometry: Geometry
    takes_median: bool


class _Task(NamedTuple):
    file: str
    bucket: Bucket
    classes: list[int]  # their data numbers in the group's whole table, once it is reduced


class _Blocks(NamedTuple):
    """One entry for each block."""

    positions: Floats
    variances: Floats  # of the mean of the block's points
    values: Floats
    sizes: Ints  # how many points it held


def reduce_groups(
    journal: Journal, geometry: Geometry, groups: Sequence[Group], statistic: str, suffix: str
) -> list[Group]:
    """`suffix` sets these stages and files apart from others of the run."""
    by_group = into_buckets(journal, groups, f"gather{suffix}")
    tasks: list[_Task] = []
    for group, buckets in zip(groups, by_group, strict=True):
        for bucket in buckets:
            file = f"reduced{suffix.replace(' ', '-')}-{len(tasks)}"
            tasks.append(_Task(file, bucket, class_numbers(group.fields, group.columns)))
    reducer = _Reducer(journal.points, geometry, statistic == "median")
    written = iter(journal.map(f"reduce{suffix}", _reduce, tasks, lambda _: "reducing points", reducer))
    return [
        group_of(
            group.fields, group.columns._replace(dim=geometry.space.fit_dim), [next(written) for _ in own]
        )
        for group, own in zip(groups, by_group, strict=True)
    ]


def _reduce(reducer: _Reducer, task: _Task) -> Written:
    space = reducer.geometry.space
    segments, values_before = [], 0
    for number, strand in enumerate(task.bucket.strands):
        blocks = _merge_blocks(reducer, task.bucket, strand, [own - values_before for own in task.classes])
        values_before += blocks.values.shape[1]
        if number == 0:  # all strands take these from the first, since they must agree to the last bit
            positions = blocks.positions.copy()
            space.onto_sphere(positions, blocks.sizes > 1)
            # A block's point is as uncertain as a typical one in it: reducing exists to even out the weight.
            variances = blocks.variances * blocks.sizes
        table = Columns(space.fit_dim).table(positions, variances, blocks.values)
        segments.append(save_points(reducer.folder, f"{task.file}-{number}", table, space.fit_dim))
    return Written(segments, *bounds(positions, space.fit_dim))


def _merge_blocks(reducer: _Reducer, bucket: Bucket, strand: list[Segment], classes: list[int]) -> _Blocks:
    """`classes` count from the strand's first value. Those that fall in other strands are passed over."""
    rows, _ = in_lattice_order(bucket.lattice, read_segments(reducer.folder, strand))
    by_block, dim = Columns(bucket.lattice.dim), reducer.geometry.space.fit_dim
    block_numbers = by_block.positions(rows)
    starts_a_block = np.append(True, (block_numbers[1:] != block_numbers[:-1]).any(axis=1))
    starts = np.flatnonzero(starts_a_block)
    leaders = np.repeat(starts, np.diff(starts, append=len(rows)))  # the first row of each row's block
    # The data begin with the real position, and the values follow.
    if barriers := reducer.geometry.barriers:  # a block gets a point on each side
        leaders = barriers.split_groups(by_block.data(rows)[:, :dim], leaders)
    value_count = by_block.data(rows).shape[1] - dim
    own_classes = [dim + number for number in classes if 0 <= number < value_count]
    merged = merge_rows(rows, leaders, by_block.dim, reducer.takes_median, own_classes)
    data, sizes = by_block.data(merged), np.unique(leaders, return_counts=True)[1]
    return _Blocks(data[:, :dim], by_block.variances(merged), data[:, dim:], sizes)
