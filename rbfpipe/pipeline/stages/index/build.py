"""Sort and merge each bucket, write it as a *part*, and join the parts into a tree."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError, RunError
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.groups import (
    Field,
    Group,
    ScanSegment,
    Segment,
    TableSegment,
    class_columns,
    group_fields,
    own_rows,
    read_segments,
    save_points,
)
from rbfpipe.pipeline.stages.index.reduce import reduce_groups
from rbfpipe.pipeline.stages.index.shuffle import Bucket, into_buckets
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.runs import Run
from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.index import Blocks, block_points, blocks_of, tree_of_blocks
from rbfpipe.rbf.points.lattice import Lattice, in_lattice_order, lattice_order
from rbfpipe.rbf.points.merge import find_leaders, find_merges, merge_rows
from rbfpipe.rbf.points.tree import build_tree
from rbfpipe.space import Space
from rbfpipe.space.hull import hull_corners, make_hull
from rbfpipe.store import Folder

if TYPE_CHECKING:
    from rbfpipe.rbf.points.barriers import Barriers

_MENDED = "-mended"  # ends the file name of a part that was built again


class _Builder(NamedTuple):
    folder: Folder
    config: Config
    space: Space
    duplicates: str
    barriers: "Barriers | None"


class _PartTask(NamedTuple):
    file: str
    bucket: Bucket
    fields: list[Field]
    reach: float | None  # the merge distance; None is automatic
    block: int
    settled: Floats | None = None  # replaces the merged points along the bucket's border


class _Part(NamedTuple):
    file: str
    table: TableSegment | None
    blocks: Blocks | None  # None, like the table, if all its points merged into other parts
    corners: Floats | None
    border: Floats  # the unmerged points that might merge with another bucket's, each with its reach
    merged_border: Floats  # what became of them here
    repeats: Floats
    used: int
    residents: Floats  # a few points of each basin, if there are barriers


def _joined(folder: Folder, bucket: Bucket) -> tuple[Floats, Ints]:
    """The bucket's points in lattice order with all their fields, and their keys."""
    lattice, shared = bucket.lattice, bucket.lattice.dim + 1
    first = read_segments(folder, bucket.strands[0])
    keys = lattice.keys(first)
    order = lattice_order(keys, first)
    tables = [first.take(order, axis=0)]
    for strand in bucket.strands[1:]:
        table = read_segments(folder, strand)
        same_order = np.array_equal(table[:, :shared], first[:, :shared])  # as on a fixed mesh
        table = table.take(order, axis=0) if same_order else in_lattice_order(lattice, table)[0]
        if not same_order and not np.array_equal(table[:, :shared], tables[0][:, :shared]):
            raise RunError(
                "fields with different points were taken for one group. Grid them in separate runs"
            )
        tables.append(table[:, shared:])
    return np.hstack(tables) if len(tables) > 1 else tables[0], keys.take(order)


def _kept_apart(builder: _Builder, rows: Floats, leaders: Ints | None) -> Ints | None:
    """No points merge across a barrier."""
    if leaders is None or not builder.barriers:
        return leaders
    leaders = builder.barriers.split_groups(rows, leaders)
    return leaders if (leaders != np.arange(len(rows))).any() else None


def _merged(builder: _Builder, fields: list[Field], rows: Floats, leaders: Ints | None) -> Floats:
    if leaders is None:
        return rows
    dim = builder.space.fit_dim
    if builder.duplicates == "error":
        row = int(np.argmax(leaders != np.arange(len(rows))))
        values = builder.config.transforms[fields[0].value].back(
            rows[[leaders[row], row]][:, dim + 1 + fields[0].columns]
        )
        raise InputError(
            f"two points share the position {builder.space.show(rows[row, :dim])}, with values "
            f'{values[0]:g} and {values[1]:g}. Remove one, or choose "mean" or "median"',
            "input.duplicates",
        )
    class_numbers = class_columns(fields, builder.config)
    return merge_rows(rows, leaders, dim, builder.duplicates == "median", class_numbers)


def _repeats(
    builder: _Builder, fields: list[Field], raw: Floats, leaders: Ints | None, merged: Floats
) -> Floats:
    """For `StoredIndex.repeats`, in the values' own units. Classes have no deviations."""
    found, first = np.zeros((len(fields), 2)), builder.space.fit_dim + 1
    if leaders is None:
        return found
    shared = np.flatnonzero(np.bincount(leaders)[leaders] > 1)
    pair = raw[shared], merged[np.cumsum(leaders == np.arange(len(raw)))[leaders[shared]] - 1]
    for k, field in enumerate(fields):
        if not class_columns([field], builder.config):
            transform = builder.config.transforms[field.value]
            own, mean = (transform.back(rows[:, first + field.columns]) for rows in pair)
            with np.errstate(over="ignore"):
                found[k] = np.sum((transform.near(own, mean) - mean) ** 2), len(raw) - len(merged)
    return found


def _within(bucket: Bucket, rows: Floats) -> Flags:
    keys = bucket.lattice.keys(rows)
    return (keys >= bucket.first_key) & (keys < bucket.stop_key)


def _on_border(near: Flags, leaders: Ints | None) -> tuple[Flags, Flags]:
    """Which points, before and after merging, depend on what lies in other buckets."""
    if leaders is None:
        return near, near
    near = np.isin(leaders, leaders[near])
    return near, near[leaders == np.arange(len(leaders))]


def _build_part(builder: _Builder, task: _PartTask) -> _Part:
    bucket, lattice = task.bucket, task.bucket.lattice
    raw, keys = _joined(builder.folder, bucket)
    leaders, near, reaches = find_merges(raw, keys, lattice, task.reach, bucket.first_key, bucket.stop_key)
    rows = _merged(builder, task.fields, raw, leaders := _kept_apart(builder, raw, leaders))
    repeats = _repeats(builder, task.fields, raw, leaders, rows)
    raw_on_border, on_border = _on_border(near, leaders)
    unmerged = np.column_stack([raw[raw_on_border], reaches[raw_on_border]])
    border = rows[on_border]
    border = border[_within(bucket, border)] if task.settled is None else task.settled
    if leaders is not None or task.settled is not None:
        rows, keys = in_lattice_order(lattice, np.concatenate([rows[~on_border], border]))
    table, blocks, corners = _write_part(builder, task, rows, keys) if len(rows) else (None, None, None)
    used = int(own_rows(builder.config, builder.space, rows).sum())
    residents = builder.barriers.sample_each_basin(rows) if builder.barriers and len(rows) else rows[:0]
    return _Part(task.file, table, blocks, corners, unmerged, border, repeats, used, residents)


def _write_part(
    builder: _Builder, task: _PartTask, rows: Floats, keys: Ints
) -> tuple[TableSegment, Blocks, Floats | None]:
    """Returns the part's table and blocks, and the corners of its hull if that is wanted."""
    bucket, dim = task.bucket, task.bucket.lattice.dim
    table = save_points(builder.folder, task.file, rows, dim)
    tree = build_tree(rows, keys, dim)
    blocks = blocks_of(tree, bucket.lattice, bucket.first_key, bucket.stop_key, task.block)
    corners = hull_corners(rows[:, :dim], builder.space.sphere) if builder.config.grid.hull else None
    return table, blocks, corners


def _mend_borders(builder: _Builder, tasks: Sequence[_PartTask], parts: Sequence[_Part]) -> list[_PartTask]:
    """For one group, the parts to build again because points merge across their borders. Mostly none."""
    lattice = tasks[0].bucket.lattice
    rows, keys = in_lattice_order(lattice, np.concatenate([part.border for part in parts]))
    if not len(rows):
        return []
    leaders = _kept_apart(builder, rows, find_leaders(rows, keys, lattice, rows[:, -1].copy()))
    merged = _merged(builder, tasks[0].fields, rows[:, :-1].copy(), leaders)
    shares = (merged[_within(task.bucket, merged)] for task in tasks)
    return [
        task._replace(file=task.file + _MENDED, settled=share)
        for task, part, share in zip(tasks, parts, shares, strict=True)
        if not np.array_equal(share, part.merged_border)
    ]


def _assemble(builder: _Builder, group: Group, lattice: Lattice, parts: Sequence[_Part]) -> StoredIndex:
    tables, blocks = zip(*((part.table, part.blocks) for part in parts if part.blocks), strict=True)
    corners = [part.corners for part in parts if part.corners is not None]
    hull = make_hull(np.concatenate(corners), builder.space.sphere) if corners else None
    starts = np.cumsum([0, *(mine.counts.sum() for mine in blocks)])
    top = copy.deepcopy(tree_of_blocks(blocks, lattice))  # its arrays are views of larger ones
    repeats = np.sum([part.repeats for part in parts], axis=0)
    used = sum(part.used for part in parts)
    basins = (
        builder.barriers.basins_of(np.concatenate([part.residents for part in parts]))
        if builder.barriers
        else None
    )
    return StoredIndex(
        group.fields,
        group.points,
        used,
        lattice,
        top,
        builder.folder,
        list(tables),
        starts,
        hull,
        repeats,
        basins,
    )


def _build_parts(
    journal: Journal, builder: _Builder, groups: list[list[_PartTask]], name: str
) -> dict[str, _Part]:
    """Each task's part, by the task's file name."""
    tasks = [task for group in groups for task in group]
    built = journal.map(f"index{name}", _build_part, tasks, lambda _: "indexing points", builder)
    parts = {part.file: part for part in built}
    again = [
        task for group in groups for task in _mend_borders(builder, group, [parts[t.file] for t in group])
    ]
    mended = journal.map(f"mend{name}", _build_part, again, lambda _: "merging points", builder)
    return parts | {part.file.removesuffix(_MENDED): part for part in mended}


def _index_groups(
    journal: Journal, builder: _Builder, groups: Sequence[Group], reach: float | None, name: str
) -> list[StoredIndex]:
    """`name` sets these stages and files apart from those of the run's other indexes."""
    buckets = into_buckets(journal, groups, f"sort{name}")
    tasks = (
        _PartTask(
            f"part{name.replace(' ', '-')}-{k}", bucket, group.fields, reach, block_points(group.points)
        )
        for k, bucket in enumerate(buckets)
        for group in [groups[bucket.group]]
    )
    by_group = [list(mine) for _, mine in itertools.groupby(tasks, lambda task: task.bucket.group)]
    parts = _build_parts(journal, builder, by_group, name)
    return [
        _assemble(builder, group, mine[0].bucket.lattice, [parts[task.file] for task in mine])
        for group, mine in zip(groups, by_group, strict=True)
    ]


def index_as_they_are(job: Job, journal: Journal, groups: Sequence[Group], name: str) -> list[StoredIndex]:
    """Further indexes, for points that need no merging."""
    return _index_groups(
        journal,
        _Builder(journal.points, job.config, job.space, "mean", job.barriers),
        groups,
        0.0,
        f" {name}",
    )


def build_indexes(job: Job, journal: Journal, runs: Sequence[Run]) -> list[StoredIndex]:
    """One index for each group of fields."""
    config, source = job.config, job.config.input
    builder = _Builder(journal.points, config, job.space, source.duplicates, job.barriers)
    reach = None if source.merge_distance == "auto" else float(job.space.to_chord(source.merge_distance))
    with journal.timed("index"):
        groups = scanned = group_fields(job, runs)
        if source.reduce:
            groups = reduce_groups(job, journal, group_fields(job, runs, by_block=True), source.reduce)
        indexes = [
            replace(stored, scanned=_own_points(Clock.of(source), group))
            for stored, group in zip(_index_groups(journal, builder, groups, reach, ""), scanned, strict=True)
        ]
        is_masked = config.grid.max_distance or config.grid.hull or "distance" in config.output.layers
        if is_masked and (source.reduce or source.time_window):
            measured = index_as_they_are(job, journal, [_places(group) for group in scanned], "mask")
            indexes = [
                replace(stored, hull=raw.hull, measured=raw)
                for stored, raw in zip(indexes, measured, strict=True)
            ]
        return indexes


def _scanned(group: Group) -> list[ScanSegment]:
    return [segment for segment in group.strands[0] if isinstance(segment, ScanSegment)]


def _own_points(clock: Clock, group: Group) -> int:
    points, lags = np.array([(segment.points, segment.lag) for segment in _scanned(group)]).T
    return int(points[clock.is_own(lags)].sum())


def _places(group: Group) -> Group:
    """The same points, all at their step's time. Fields after the first would only take room."""
    width, low, high = group.fields[0].width, group.low.copy(), group.high.copy()
    segments: list[Segment] = [
        s._replace(values=s.values[:width], time_scale=s.time_scale and 0.0) for s in _scanned(group)
    ]
    if _scanned(group)[0].time_scale:
        low[-1] = high[-1] = 0.0
    return Group(group.fields[:1], [segments], group.points, low, high)
