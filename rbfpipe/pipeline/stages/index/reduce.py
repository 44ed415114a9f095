"""`input.reduce`: one point for each block, before anything else is done with the points.

The scan puts each point's block first, so the ordinary shuffle brings a block's points together.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.config.schema import Reduce
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import (
    Group,
    Segment,
    TableSegment,
    Written,
    class_columns,
    group_of,
    read_segments,
)
from rbfpipe.pipeline.stages.index.shuffle import Bucket, into_buckets
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.lattice import bounds, in_lattice_order
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.space import Space
from rbfpipe.store import Folder

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers


class _Reducer(NamedTuple):
    folder: Folder
    median: bool
    space: Space
    barriers: "Barriers | None"


def _merge_blocks(
    reducer: _Reducer, bucket: Bucket, strand: list[Segment], classes: Ints
) -> tuple[Floats, Ints]:
    """For each block its variance, position and values, and how many points it held.

    `classes` are counted from the strand's first value column, and those of other strands are passed over.
    """
    rows, _ = in_lattice_order(bucket.lattice, read_segments(reducer.folder, strand))
    dim = bucket.lattice.dim
    starts = np.flatnonzero(np.append(True, (rows[1:, :dim] != rows[:-1, :dim]).any(axis=1)))
    leaders = np.repeat(starts, np.diff(starts, append=len(rows)))
    if barriers := reducer.barriers:  # a block gets a point on each side
        leaders = barriers.split_groups(rows[:, dim + 1 :], leaders)
    sizes = np.unique(leaders, return_counts=True)[1]
    # The data of these rows are the point's own position, and then its values.
    first_value = reducer.space.fit_dim
    value_count = Columns(dim).data(rows).shape[1] - first_value
    class_numbers = [first_value + number for number in classes if 0 <= number < value_count]
    return merge_rows(rows, leaders, dim, reducer.median, class_numbers)[:, dim:], sizes


def _places(space: Space, merged: Floats, sizes: Ints) -> Floats:
    """The position and variance of each block's point."""
    # It is as uncertain as a typical one of the block's points: reducing exists to even out weight.
    places = np.column_stack([merged[:, 1 : 1 + space.fit_dim], merged[:, 0] * sizes])
    space.onto_sphere(places, sizes > 1)
    return places


def _reduce(reducer: _Reducer, task: tuple[int, Bucket, Ints]) -> Written:
    (number, bucket, classes), fit_dim = task, reducer.space.fit_dim
    segments: list[Segment] = []
    for k, strand in enumerate(bucket.strands):
        merged, sizes = _merge_blocks(reducer, bucket, strand, classes)
        classes = classes - (merged.shape[1] - 1 - fit_dim)
        if k == 0:  # the strands must agree to the last bit
            places = _places(reducer.space, merged, sizes)
        table = np.hstack([places, merged[:, 1 + fit_dim :]])
        segments.append(TableSegment(f"reduced-{number}-{k}", 0, *table.shape))
        reducer.folder.write(segments[-1].file, table, durable=False)
    return Written(segments, *bounds(places, fit_dim))


def reduce_groups(job: Job, journal: Journal, groups: Sequence[Group], config: Reduce) -> list[Group]:
    reducer = _Reducer(journal.points, config.statistic == "median", job.space, job.barriers)
    buckets = into_buckets(journal, groups, "gather")
    classes = [np.array(class_columns(group.fields, job.config), int) for group in groups]
    tasks = [(number, bucket, classes[bucket.group]) for number, bucket in enumerate(buckets)]
    results = journal.map("reduce", _reduce, tasks, lambda _: "reducing points", reducer)
    by_group = itertools.groupby(zip(buckets, results, strict=True), lambda pair: pair[0].group)
    return [group_of(groups[number].fields, [result for _, result in pairs]) for number, pairs in by_group]
