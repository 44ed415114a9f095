"""Sort and merge the points of one bucket, and write them as one *part* of an index.

Two points that should merge may lie in different buckets. So each task also returns the points along its
bucket's border. The driver merges those across the buckets, and the few parts for which that changes anything
are *mended*: built again, with their border points as the driver has settled them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.errors import InputError, RunError
from rbfpipe.model.fields import Field, class_numbers
from rbfpipe.model.geometry import Geometry
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.stages.index.segments import TableSegment, read_segments, save_points
from rbfpipe.pipeline.stages.index.shuffle import Bucket
from rbfpipe.pipeline.stages.index.stored import owned_rows
from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.index import Blocks, blocks_of
from rbfpipe.rbf.points.lattice import in_lattice_order, lattice_order
from rbfpipe.rbf.points.merge import find_leaders, find_merges, highest_ranked, merge_rows
from rbfpipe.rbf.points.tree import build_tree
from rbfpipe.space.hull import hull_corners
from rbfpipe.store import Folder


class Builder(NamedTuple):
    """What all the tasks share."""

    folder: Folder
    geometry: Geometry
    clock: Clock
    wants_hull: bool
    duplicates: str = "mean"  # as `input.duplicates`
    merge_distance: float | None = 0.0  # None is automatic

    @property
    def has_ranks(self) -> bool:
        """Whether the tables that it reads are `Selection.ranked`. The parts that it writes never are."""
        return self.duplicates == "last"


class PartTask(NamedTuple):
    file: str
    bucket: Bucket
    fields: list[Field]
    columns: Columns
    block_points: int
    settled_border: Floats | None = None  # for mending: what the points along the border merge into


class Contents(NamedTuple):
    """What the driver needs of a part that has points."""

    table: TableSegment
    blocks: Blocks
    owned: int  # points
    hull_corners: Floats | None
    basin_sample: Floats | None  # a few points of each basin, if there are barriers


class Part(NamedTuple):
    contents: Contents | None  # None if all its points merged into those of other parts
    border: Floats  # the points that might merge with those of another bucket, before any merging
    border_reaches: Floats  # how far each of those reaches
    merged_border: Floats  # what became of them here
    merged_points: int  # that were merged into others
    merged_squares: list[float]  # for the `Census` of each field


def build_part(builder: Builder, task: PartTask) -> Part:
    bucket, lattice = task.bucket, task.bucket.lattice
    raw, keys = _sorted_table(builder, bucket)
    merges = find_merges(raw, keys, lattice, builder.merge_distance, bucket.first_key, bucket.stop_key)
    leaders = _not_across_barriers(builder, raw, merges.leaders)
    rows = _merged(builder, task, raw, leaders)
    merged_points = len(raw) - len(rows)
    # A point that a later one replaces is meant to differ from it.
    merged_squares = _merged_squares(task, raw, None if builder.has_ranks else leaders, rows)

    raw_is_on_border, is_on_border = _on_border(merges.on_border, leaders)
    merged_border = task.settled_border
    if merged_border is None:  # a mean may have moved out of the bucket
        merged_border = rows[is_on_border][_lie_in(bucket, rows[is_on_border])]
    if leaders is not None or task.settled_border is not None:
        rows, keys = in_lattice_order(lattice, np.concatenate([rows[~is_on_border], merged_border]))
    if builder.has_ranks:
        rows = np.ascontiguousarray(np.delete(rows, task.columns.first_data_column, axis=1))
    return Part(
        _write(builder, task, rows, keys) if len(rows) else None,
        raw[raw_is_on_border],
        merges.reaches[raw_is_on_border],
        merged_border,
        merged_points,
        merged_squares,
    )


def settle_borders(builder: Builder, tasks: Sequence[PartTask], parts: Sequence[Part]) -> dict[int, PartTask]:
    """Merge the border points of one group's parts. Returns a task for each part to mend, by its place."""
    lattice = tasks[0].bucket.lattice
    border = np.concatenate([part.border for part in parts])
    if not len(border):
        return {}
    reaches = np.concatenate([part.border_reaches for part in parts])
    keys = lattice.keys(border)
    order = lattice_order(keys, np.column_stack([border, reaches]))
    border = border[order]
    leaders = _not_across_barriers(
        builder, border, find_leaders(border, keys[order], lattice, reaches[order])
    )
    merged = _merged(builder, tasks[0], border, leaders)
    to_mend = {}
    for place, (task, part) in enumerate(zip(tasks, parts, strict=True)):
        settled = merged[_lie_in(task.bucket, merged)]
        if not np.array_equal(settled, part.merged_border):
            to_mend[place] = task._replace(file=f"{task.file}-mended", settled_border=settled)
    return to_mend


def _sorted_table(builder: Builder, bucket: Bucket) -> tuple[Floats, Ints]:
    """The bucket's points in lattice order, with the columns of all its strands; and their keys."""
    folder, columns = builder.folder, Columns(bucket.lattice.dim)
    shared = columns.first_data_column + int(builder.has_ranks)  # so many columns are the same in all strands
    first = read_segments(folder, bucket.strands[0])
    keys = bucket.lattice.keys(first)
    order = lattice_order(keys, first)
    table, more_data = first.take(order, axis=0), []
    for strand in bucket.strands[1:]:
        other = read_segments(folder, strand)
        if np.array_equal(other[:, :shared], first[:, :shared]):  # as on a fixed mesh, which spares a sort
            other = other.take(order, axis=0)
        else:
            other, _ = in_lattice_order(bucket.lattice, other)
            if not np.array_equal(other[:, :shared], table[:, :shared]):
                raise RunError(
                    "fields with different points were taken for one group. Grid them in separate runs"
                )
        more_data.append(other[:, shared:])
    return np.hstack([table, *more_data]) if more_data else table, keys.take(order)


def _not_across_barriers(builder: Builder, rows: Floats, leaders: Ints | None) -> Ints | None:
    """The row that each merges into, once no points merge across a barrier. None if all stay apart."""
    barriers = builder.geometry.barriers
    if leaders is None or not barriers:
        return leaders
    leaders = barriers.split_groups(rows, leaders)
    return leaders if (leaders != np.arange(len(rows))).any() else None


def _merged(builder: Builder, task: PartTask, rows: Floats, leaders: Ints | None) -> Floats:
    if leaders is None:
        return rows
    if builder.has_ranks:
        return rows[highest_ranked(leaders, task.columns.data(rows)[:, 0])]
    if builder.duplicates == "error":
        row = int(np.argmax(leaders != np.arange(len(rows))))
        one, other = task.fields[0].in_user_units(rows[[leaders[row], row]], task.columns)
        position = builder.geometry.space.show(task.columns.positions(rows[row]))
        raise InputError(
            f"two points share the position {position}, "
            f'with values {one:g} and {other:g}. Remove one, or choose "mean", "median" or "last"',
            "input.duplicates",
        )
    takes_median = builder.duplicates == "median"
    return merge_rows(rows, leaders, task.columns.dim, takes_median, class_numbers(task.fields, task.columns))


def _merged_squares(task: PartTask, raw: Floats, leaders: Ints | None, merged: Floats) -> list[float]:
    """For each field, the sum of the squared deviations of merged points from what they became."""
    if leaders is None:
        return [0.0] * len(task.fields)
    members = np.flatnonzero(np.bincount(leaders)[leaders] > 1)
    merged_row_of_leader = np.cumsum(leaders == np.arange(len(raw))) - 1
    rows_before, rows_after = raw[members], merged[merged_row_of_leader[leaders[members]]]
    sums = []
    for field in task.fields:
        before, after = (
            field.in_user_units(rows_before, task.columns),
            field.in_user_units(rows_after, task.columns),
        )
        with np.errstate(over="ignore"):
            squares = float(np.sum((field.kind.near(before, after) - after) ** 2))
        sums.append(squares if field.kind.has_mean else 0.0)  # classes have no deviations
    return sums


def _lie_in(bucket: Bucket, rows: Floats) -> Flags:
    keys = bucket.lattice.keys(rows)
    return (keys >= bucket.first_key) & (keys < bucket.stop_key)


def _on_border(is_near_border: Flags, leaders: Ints | None) -> tuple[Flags, Flags]:
    """Which rows depend on other buckets: first among the rows before merging, then among those after."""
    if leaders is None:
        return is_near_border, is_near_border
    merges_with_one_near = np.isin(leaders, leaders[is_near_border])
    is_leader = leaders == np.arange(len(leaders))
    return merges_with_one_near, merges_with_one_near[is_leader]


def _write(builder: Builder, task: PartTask, rows: Floats, keys: Ints) -> Contents:
    bucket, dim = task.bucket, task.columns.dim
    space, barriers = builder.geometry.space, builder.geometry.barriers
    table = save_points(builder.folder, task.file, rows, dim)
    tree = build_tree(rows, keys, dim)
    return Contents(
        table,
        blocks_of(tree, bucket.lattice, bucket.first_key, bucket.stop_key, task.block_points),
        owned=int(owned_rows(builder.clock, space, rows).sum()),
        hull_corners=hull_corners(task.columns.positions(rows), space.sphere) if builder.wants_hull else None,
        basin_sample=barriers.sample_each_basin(rows) if barriers else None,
    )
