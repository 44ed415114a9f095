"""`input.reduce`: one point for each block, before anything else is done with the points.

The scan puts each point's block first, so the ordinary shuffle brings a block's points together.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import Reduce
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import Group, Segment, TableSegment, read_segments
from rbfpipe.pipeline.stages.index.shuffle import Bucket, into_buckets
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.points.lattice import bounds, in_lattice_order
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.space import Space
from rbfpipe.store import Folder


class _Reducer(NamedTuple):
    folder: Folder
    median: bool
    space: Space


class _Reduced(NamedTuple):
    segments: list[Segment]  # one for each strand
    low: Floats
    high: Floats


def _merge_blocks(reducer: _Reducer, bucket: Bucket, strand: list[Segment]) -> tuple[Floats, Ints]:
    """For each block its variance, position and values, and how many points it held."""
    rows, _ = in_lattice_order(bucket.lattice, read_segments(reducer.folder, strand))
    dim = bucket.lattice.dim
    starts = np.flatnonzero(np.append(True, (rows[1:, :dim] != rows[:-1, :dim]).any(axis=1)))
    sizes = np.diff(starts, append=len(rows))
    return merge_rows(rows, np.repeat(starts, sizes), dim, reducer.median)[:, dim:], sizes


def _places(space: Space, merged: Floats, sizes: Ints) -> Floats:
    """The position and variance of each block's point."""
    # It is as uncertain as a typical one of the block's points: reducing exists to even out weight.
    places = np.column_stack([merged[:, 1 : 1 + space.fit_dim], merged[:, 0] * sizes])
    if space.sphere:  # the middle of several points lies underground
        several = sizes > 1
        places[several, :3] *= space.radius / np.linalg.norm(places[several, :3], axis=1)[:, None]
    return places


def _reduce(reducer: _Reducer, task: tuple[int, Bucket]) -> _Reduced:
    (number, bucket), fit_dim = task, reducer.space.fit_dim
    segments: list[Segment] = []
    for k, strand in enumerate(bucket.strands):
        merged, sizes = _merge_blocks(reducer, bucket, strand)
        if k == 0:  # the strands must agree to the last bit
            places = _places(reducer.space, merged, sizes)
        table = np.hstack([places, merged[:, 1 + fit_dim :]])
        segments.append(TableSegment(f"reduced-{number}-{k}", 0, *table.shape))
        reducer.folder.write(segments[-1].file, table, durable=False)
    return _Reduced(segments, *bounds(places, fit_dim))


def _regrouped(group: Group, buckets: Sequence[_Reduced]) -> Group:
    segments, lows, highs = zip(*buckets, strict=True)
    strands = [list(strand) for strand in zip(*segments, strict=True)]
    points = sum(segment.points for segment in strands[0])
    return Group(group.fields, strands, points, np.min(lows, axis=0), np.max(highs, axis=0))


def reduce_groups(journal: Journal, groups: Sequence[Group], config: Reduce, space: Space) -> list[Group]:
    reducer = _Reducer(journal.points, config.statistic == "median", space)
    buckets = into_buckets(journal, groups, "gather")
    results = journal.map("reduce", _reduce, list(enumerate(buckets)), lambda _: "reducing points", reducer)
    by_group = itertools.groupby(zip(buckets, results, strict=True), lambda pair: pair[0].group)
    return [_regrouped(groups[number], [result for _, result in pairs]) for number, pairs in by_group]
