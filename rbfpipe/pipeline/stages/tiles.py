"""The tiles stage: one task for each tile and point set. Each writes its own chunks, as `tile` describes."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbfpipe.model.fitted import FittedValue
from rbfpipe.model.points import PointSet
from rbfpipe.pipeline.covariates import CovariateSources
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.output import tile_regions, tile_shape
from rbfpipe.pipeline.stages.tile import Tally, Tiler, TileTask, Wanted, grid_tile
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.space import RegularGrid, Space, Targets
from rbfpipe.store import Folder, Layout, Receipts, Writer
from rbfpipe.store.format.shards import by_shard, chunks_per_shard, write_shard

_FEW_TILES = 16  # are quicker to try than to rule out
_REACH_MARGIN = 1.001  # rounding must not rule out a tile that has a target right at the limit


def grid_tiles(
    journal: Journal,
    point_sets: Sequence[PointSet],
    fitted: dict[int, FittedValue],
    targets: Targets,
    covariates: CovariateSources | None,
    wanted: Wanted,
    layout: Layout,
    writer: Writer,
    write_others: Callable[[Tiler], tuple[list[dict[int, Tally]], Receipts]] | None = None,
) -> tuple[dict[int, Tally], Receipts]:
    """Write every field. Returns what happened to each value, and the files of the staged store.

    `write_others` writes any fields that are in none of the point sets.
    """
    store = writer.folder
    if layout.shards:  # a shard spans many tiles, so their chunks wait in scratch
        writer = Writer(journal.points.child("chunks"), layout)
    runner = journal.runner
    tiler = Tiler(
        point_sets,
        fitted,
        wanted,
        writer,
        step_numbers=None if layout.times is None else {t: n for n, t in enumerate(layout.times.tolist())},
        memory_per_thread=runner.memory_per_thread,
        threads=runner.slots if runner.in_process else 1,
    )
    with journal.timed("tiles"):
        tasks = _tasks(journal, tiler, targets, covariates, layout)
        describe = functools.partial(_describe, tiler, layout)
        results, files = journal.write("tiles", grid_tile, tasks, describe, tiler, writer.folder)
        if write_others:
            other_results, other_files = write_others(tiler)
            results, files = results + other_results, files | other_files
        if layout.shards:
            files = _pack_shards(journal, layout, writer.folder, files, store)
        journal.read_back(store, files)
    tallies: dict[int, Tally] = defaultdict(Tally)
    for result in results:
        for value, tally in result.items():
            tallies[value] = tallies[value].plus(tally)
    return tallies, files


def _tasks(
    journal: Journal, tiler: Tiler, targets: Targets, covariates: CovariateSources | None, layout: Layout
) -> list[TileTask]:
    """Tiles that `grid.max_distance` leaves empty get no task."""
    tile, max_distance = tile_shape(layout.shape, layout.chunks), tiler.wanted.masks.max_distance
    regions, set_numbers = tile_regions(layout.shape, tile), range(len(tiler.point_sets))
    tiles_by_set = [np.arange(len(regions))] * len(set_numbers)
    if max_distance and isinstance(targets, RegularGrid) and len(regions) > _FEW_TILES and tiler.point_sets:
        centres, radius = _tile_balls(targets, tiler.point_sets[0].space, tile)
        search = _TileSearch(tiler, centres, reach=_REACH_MARGIN * (radius + max_distance))
        tiles_by_set = journal.map(
            "mask", _near_tiles, set_numbers, lambda _: "finding the tiles near the data", search
        )

    @functools.cache
    def task_of_first_set(tile_number: int) -> TileTask:
        """The point sets share a tile's targets, so that those are held and sent only once."""
        region = regions[tile_number]
        return TileTask(0, region, targets.window(region), covariates and covariates.window(region[0]))

    return [
        task_of_first_set(tile_number)._replace(set_number=set_number)
        for set_number in set_numbers
        for tile_number in tiles_by_set[set_number]
    ]


def _tile_balls(grid: RegularGrid, space: Space, tile: Sequence[int]) -> tuple[Floats, float]:
    """The centre of each tile in fit coordinates, and a radius that encloses any of them."""
    middles, half_widths = [], []
    for axis, nodes_in_tile, scale in zip(grid.arrays, tile[::-1], space.axis_scale, strict=True):
        starts = np.arange(0, len(axis), nodes_in_tile)
        first, last = axis[starts], axis[np.minimum(starts + nodes_in_tile, len(axis)) - 1]
        middles.append((first + last) / 2)
        half_widths.append(scale * float((last - first).max()) / 2)
    if space.sphere:  # no way from the centre is longer than one along a meridian and then a parallel
        half_widths[:2] = [space.radius * math.radians(half_widths[0] + half_widths[1])]
    # The store's axes, in whose order the tiles are numbered, are the reverse of the grid's.
    centres = [column.ravel() for column in np.meshgrid(*middles[::-1], indexing="ij")][::-1]
    return space.embed(centres), math.hypot(*half_widths)


class _TileSearch(NamedTuple):
    tiler: Tiler
    centres: Floats
    reach: float  # a tile whose centre is farther from the data has no target to fill


def _near_tiles(search: _TileSearch, set_number: int) -> Ints:
    point_set = search.tiler.point_sets[set_number]
    index = search.tiler.open(point_set.mask_points or point_set)
    return np.flatnonzero(index.distances(search.centres, search.reach, exact=False) < math.inf)


def _describe(tiler: Tiler, layout: Layout, task: TileTask) -> str:
    spans = [
        f"{name} {np.fmin.reduce(array, None):.10g} to {np.fmax.reduce(array, None):.10g}"
        for name, array in zip(task.targets.names, task.targets.arrays, strict=True)
    ]
    if tiler.step_numbers:
        spans.append(layout.calendar.show(tiler.point_sets[task.set_number].fields[0].label.time))
    return f"the tile at {', '.join(spans)}"


class _Packer(NamedTuple):
    loose_chunks: Folder
    chunks_per_shard: dict[str, tuple[int, ...]]  # by variable
    store: Folder


def _pack_shards(
    journal: Journal, layout: Layout, loose: Folder, chunks: Receipts, store: Folder
) -> Receipts:
    """One task writes each shard."""
    packer = _Packer(loose, {name: chunks_per_shard(layout, name) for name in layout.variables}, store)
    tasks = list(by_shard(chunks, layout).items())
    _, shards = journal.write("shards", _write_shard, tasks, lambda task: f"packing {task[0]}", packer, store)
    return shards


def _write_shard(packer: _Packer, task: tuple[str, Receipts]) -> None:
    name, chunks = task
    counts = packer.chunks_per_shard[name.partition("/")[0]]
    write_shard(packer.loose_chunks, chunks, counts, packer.store, name)
