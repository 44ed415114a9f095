"""The index stage: sort and merge each bucket, write it as a *part*, and join the parts' blocks into a tree."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError, RunError
from rbfpipe.pipeline.groups import Field, Group, group_fields, read_segments
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.reduce import reduce_groups
from rbfpipe.pipeline.scan import Run
from rbfpipe.pipeline.shuffle import Bucket, into_buckets
from rbfpipe.rbf.arrays import Flags, Floats, Ints
from rbfpipe.rbf.index import Blocks, Index, block_points, blocks_of, tree_of_blocks
from rbfpipe.rbf.lattice import Lattice, in_lattice_order, lattice_order
from rbfpipe.rbf.merge import auto_merge_distance, find_leaders, merge_rows
from rbfpipe.rbf.tree import Tree, build_tree
from rbfpipe.space import Space
from rbfpipe.space.hull import Hull, hull_corners, make_hull
from rbfpipe.store import Folder


@dataclass(frozen=True)
class StoredIndex:
    """A group's points in scratch, in lattice order, with the top of their tree."""

    fields: list[Field]
    scanned: int  # points before reducing and merging
    lattice: Lattice
    top: Tree
    folder: Folder
    files: list[str]
    starts: Ints  # the number of each file's first point, and the total
    hull: Hull | None

    @property
    def points(self) -> int:
        return int(self.starts[-1])

    def open(self, most: int) -> Index:
        """An index for one thread, which holds at most about `most` points at a time."""
        return Index(self.top, self.lattice, self._read, most)

    def _read(self, starts: Ints, counts: Ints, out: Floats) -> None:
        parts, places = np.searchsorted(self.starts, starts, side="right") - 1, np.cumsum(counts) - counts
        for part in np.unique(parts):
            mine = parts == part
            ranges = np.column_stack([starts[mine] - self.starts[part], counts[mine]]) * out[0].nbytes
            self.folder.read_into(self.files[part], ranges, out[places[mine][0] :][: counts[mine].sum()])


class _Builder(NamedTuple):
    folder: Folder
    config: Config
    space: Space


class _PartTask(NamedTuple):
    file: str
    bucket: Bucket
    reach: float  # the merge distance
    block: int
    settled: Floats | None = None  # replaces the merged points along the bucket's border


class _Part(NamedTuple):
    file: str
    blocks: Blocks | None  # None if all its points merged into other parts
    corners: Floats | None
    border: Floats  # the unmerged points that might merge with another bucket's
    merged_border: Floats  # what became of them here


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


def _merged(builder: _Builder, rows: Floats, leaders: Ints | None) -> Floats:
    if leaders is None:
        return rows
    dim, rule = builder.space.fit_dim, builder.config.input.duplicates
    if rule == "error":
        row = int(np.argmax(leaders != np.arange(len(rows))))
        raise InputError(
            f"two points share the position {builder.space.show(rows[row, :dim])}, with values "
            f'{rows[leaders[row], dim + 1]:g} and {rows[row, dim + 1]:g}. Remove one, or choose "mean" or "median"',
            "input.duplicates",
        )
    return merge_rows(rows, leaders, dim, rule == "median")


def _within(bucket: Bucket, rows: Floats) -> Flags:
    keys = bucket.lattice.keys(rows)
    return (keys >= bucket.first_key) & (keys < bucket.stop_key)


def _build_part(builder: _Builder, task: _PartTask) -> _Part:
    bucket, lattice = task.bucket, task.bucket.lattice
    raw, keys = _joined(builder.folder, bucket)
    highest = lattice.keys(raw, task.reach)
    leaders = find_leaders(raw, keys, highest, lattice.dim, task.reach)
    rows = _merged(builder, raw, leaders)
    on_border = highest >= bucket.stop_key
    if bucket.first_key:
        on_border |= lattice.keys(raw, -task.reach) < bucket.first_key
    merged_on_border = on_border
    if leaders is not None:
        on_border = np.isin(leaders, leaders[on_border])
        merged_on_border = on_border[leaders == np.arange(len(raw))]
    border = rows[merged_on_border]
    border = border[_within(bucket, border)] if task.settled is None else task.settled
    if leaders is not None or task.settled is not None:
        rows, keys = in_lattice_order(lattice, np.concatenate([rows[~merged_on_border], border]))
    if not len(rows):
        return _Part(task.file, None, None, raw[on_border], border)
    builder.folder.write(task.file, rows, durable=False)
    blocks = blocks_of(
        build_tree(rows, keys, lattice.dim), lattice, bucket.first_key, bucket.stop_key, task.block
    )
    corners = hull_corners(rows[:, : lattice.dim], builder.space.sphere) if builder.config.grid.hull else None
    return _Part(task.file, blocks, corners, raw[on_border], border)


def _mend_borders(builder: _Builder, tasks: Sequence[_PartTask], parts: Sequence[_Part]) -> list[_PartTask]:
    """For one group, the parts to build again because points merge across their borders. Mostly none."""
    lattice, reach = tasks[0].bucket.lattice, tasks[0].reach
    rows, keys = in_lattice_order(lattice, np.concatenate([part.border for part in parts]))
    if not len(rows):
        return []
    merged = _merged(builder, rows, find_leaders(rows, keys, lattice.keys(rows, reach), lattice.dim, reach))
    shares = (merged[_within(task.bucket, merged)] for task in tasks)
    return [
        task._replace(file=f"{task.file}-mended", settled=share)
        for task, part, share in zip(tasks, parts, shares, strict=True)
        if not np.array_equal(share, part.merged_border)
    ]


def _part_task(job: Job, number: int, bucket: Bucket, group: Group) -> _PartTask:
    reach = job.config.input.merge_distance
    reach = (
        auto_merge_distance(bucket.lattice, group.points)
        if reach == "auto"
        else float(job.space.to_chord(reach))
    )
    return _PartTask(f"part-{number}", bucket, reach, block_points(group.points))


def _assemble(builder: _Builder, group: Group, lattice: Lattice, parts: Sequence[_Part]) -> StoredIndex:
    files, blocks = zip(*((part.file, part.blocks) for part in parts if part.blocks), strict=True)
    corners = [part.corners for part in parts if part.corners is not None]
    hull = make_hull(np.concatenate(corners), builder.space.sphere) if corners else None
    starts = np.cumsum([0, *(mine.counts.sum() for mine in blocks)])
    top = Tree(*map(np.copy, tree_of_blocks(blocks, lattice)))
    return StoredIndex(group.fields, group.points, lattice, top, builder.folder, list(files), starts, hull)


def build_indexes(job: Job, journal: Journal, runs: Sequence[Run]) -> list[StoredIndex]:
    config, space = job.config.input, job.space
    builder = _Builder(journal.points, job.config, space)
    with journal.timed("index"):
        scanned = groups = group_fields(runs, config, space.dim if config.reduce else space.fit_dim)
        if config.reduce:
            groups = reduce_groups(journal, scanned, config, space.fit_dim)
        tasks = [
            _part_task(job, k, bucket, groups[bucket.group])
            for k, bucket in enumerate(into_buckets(journal, groups, "sort"))
        ]
        parts = dict(
            zip(
                (task.file for task in tasks),
                journal.map("index", _build_part, tasks, lambda _: "indexing points", builder),
                strict=True,
            )
        )
        by_group = [list(mine) for _, mine in itertools.groupby(tasks, lambda task: task.bucket.group)]
        again = [
            task
            for mine in by_group
            for task in _mend_borders(builder, mine, [parts[task.file] for task in mine])
        ]
        for part in journal.map("mend", _build_part, again, lambda _: "merging points", builder):
            parts[part.file.removesuffix("-mended")] = part
        return [
            _assemble(builder, group, mine[0].bucket.lattice, [parts[task.file] for task in mine])
            for group, mine in zip(scanned, by_group, strict=True)
        ]
