"""`input.reduce`: one point for each block, before anything else is done with the points.

The scan puts each point's block first, so the ordinary shuffle brings a block's points together.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.pipeline.groups import Group, Segment, TableSegment, read_segments
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.shuffle import Bucket, into_buckets
from rbfpipe.rbf.arrays import Floats
from rbfpipe.rbf.lattice import bounds, in_lattice_order
from rbfpipe.rbf.merge import merge_rows
from rbfpipe.store import Folder


class _Reducer(NamedTuple):
    folder: Folder
    median: bool
    fit_dim: int


def _reduce(reducer: _Reducer, task: tuple[int, Bucket]) -> tuple[list[TableSegment], Floats, Floats]:
    """Returns a segment for each strand, and their bounds."""
    (number, bucket), segments = task, []
    dim, positions = bucket.lattice.dim, None
    for k, strand in enumerate(bucket.strands):
        rows, _ = in_lattice_order(bucket.lattice, read_segments(reducer.folder, strand))
        first = np.concatenate([[True], (rows[1:, :dim] != rows[:-1, :dim]).any(axis=1)])
        merged = merge_rows(rows, np.flatnonzero(first)[np.cumsum(first) - 1], dim, reducer.median)
        if positions is None:  # the strands must agree to the last bit
            # A block's point is as uncertain as a typical one of its points: reducing exists to even out weight.
            variance = merged[:, dim] * np.diff(np.flatnonzero(first), append=len(rows))
            positions = np.column_stack([merged[:, dim + 1 : dim + 1 + reducer.fit_dim], variance])
        table = np.hstack([positions, merged[:, dim + 1 + reducer.fit_dim :]])
        segments.append(TableSegment(f"reduced-{number}-{k}", 0, *table.shape))
        reducer.folder.write(segments[-1].file, table, durable=False)
    return segments, *bounds(table, reducer.fit_dim)


def reduce_groups(
    journal: Journal, groups: Sequence[Group], config: InputConfig, fit_dim: int
) -> list[Group]:
    reducer = _Reducer(
        journal.points, config.reduce is not None and config.reduce.statistic == "median", fit_dim
    )
    buckets = into_buckets(journal, groups, "gather")
    results = journal.map("reduce", _reduce, list(enumerate(buckets)), lambda _: "reducing points", reducer)
    reduced = []
    for number, pairs in itertools.groupby(zip(buckets, results, strict=True), lambda pair: pair[0].group):
        segments, lows, highs = zip(*(result for _, result in pairs), strict=True)
        strands: list[list[Segment]] = [list(strand) for strand in zip(*segments, strict=True)]
        points = sum(segment.points for segment in strands[0])
        reduced.append(
            replace(
                groups[number],
                strands=strands,
                points=points,
                low=np.min(lows, axis=0),
                high=np.max(highs, axis=0),
            )
        )
    return reduced
