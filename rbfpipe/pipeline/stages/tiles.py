"""The tiles stage: each task evaluates one group's fields over one tile, and writes its own chunks."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.pipeline.budget import TILE_NODES, loaded_points
from rbfpipe.pipeline.covariates import Covariates
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.output import Region, show_time, tile_regions, tile_shape
from rbfpipe.pipeline.stages.cell_means import cell_means, covariate_means
from rbfpipe.pipeline.stages.index.groups import Field
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.method import Method, group_columns
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.surface import (
    Fallbacks,
    Layers,
    Surface,
    evaluate,
    in_user_units,
    order_targets,
    with_trends,
)
from rbfpipe.rbf.transforms import Transform
from rbfpipe.space import RegularGrid, Space, Targets
from rbfpipe.store import Folder, Layout, Receipts, Writer
from rbfpipe.store.format.shards import by_shard, chunks_per_shard, write_shard

if TYPE_CHECKING:
    from rbfpipe.space.shapes import Mask

_MOST_NUMBERS = 24 * TILE_NODES  # results held at once
_FEW_TILES = 16  # are quicker to try than to rule out
_REACH_MARGIN = 1.001  # rounding must not rule out a tile with a target right at the limit
_SLOPE_STEP = 1e-3  # in point spacings, over which a covariate's slope is taken


class Fitted(NamedTuple):
    """How one value is gridded."""

    method: Method
    transform: Transform
    std_factor: float


class Tally(NamedTuple):
    """What happened to one value."""

    fallbacks: Fallbacks = Fallbacks()
    filled: int = 0
    clipped: int = 0
    lost: int = 0  # unmasked targets that no patch gave a value
    negative: int = 0
    no_covariate: int = 0
    least: float = math.inf

    def plus(self, other: "Tally") -> "Tally":
        counts = (mine + theirs for mine, theirs in zip(self[1:-1], other[1:-1], strict=True))
        return Tally(self.fallbacks.plus(other.fallbacks), *counts)._replace(
            least=min(self.least, other.least)
        )


class _Tiler(NamedTuple):
    config: Config
    space: Space
    names: dict[str, str]
    indexes: Sequence[StoredIndex]
    fitted: dict[int, Fitted]
    steps: dict[int, int] | None
    writer: Writer
    memory: tuple[int, int]  # bytes for each thread, and threads in a process
    cells: RegularGrid | None  # the whole grid, if its nodes get their cells' means
    mask: "Mask | None"

    def open(self, stored: StoredIndex) -> Index:
        return stored.open(loaded_points(*self.memory, stored.top.rows.shape[1]))


class _Task(NamedTuple):
    group: int
    region: Region
    targets: Targets
    covariates: Covariates | None


class _Tile:
    """One task's unmasked targets in lattice order, with their `places` among all its targets."""

    def __init__(self, tiler: _Tiler, task: _Task) -> None:
        self._tiler, self._task, self._stored = tiler, task, tiler.indexes[task.group]
        self._index = tiler.open(self._stored)
        self.positions = tiler.space.embed(task.targets.columns())
        self.places: Ints = np.arange(len(self.positions))
        self.keys, self.distances = self.places, np.empty(0)
        if not isinstance(task.targets, RegularGrid):
            self._keep(np.flatnonzero(np.isfinite(self.positions).all(axis=1)))
        if tiler.mask:
            self._keep(np.flatnonzero(tiler.mask.contains(tiler.space, task.targets.take(self.places))))
        if hull := self._stored.hull:
            self._keep(np.flatnonzero(hull.contains(self.positions)))
        if len(self.places):
            order, self.keys = order_targets(self.positions)
            self._keep(order)
            self._measure()
        self.no_covariate = 0
        if task.covariates and len(self.places):
            self._find_covariates(task.covariates)

    def _measure(self) -> None:
        """Find the distances to the data if they are wanted, and apply their mask."""
        config, space = self._tiler.config, self._tiler.space
        limit, exact = config.grid.max_distance, "distance" in config.output.layers
        if limit or exact:
            chord = float(space.to_chord(limit)) if limit else math.inf
            index = self._tiler.open(self._stored.measured) if self._stored.measured else self._index
            distances = index.distances(self.positions, chord, exact)
            self._keep(near := np.flatnonzero(distances < math.inf))
            self.keys, self.distances = self.keys[near], space.from_chord(distances[near])

    def _find_covariates(self, covariates: Covariates) -> None:
        """Keep the targets at which all are known."""
        space, grid, nodes = self._tiler.space, self._tiler.cells, self._task.targets.take(self.places)
        found = (
            covariate_means(covariates, space, grid, nodes)
            if grid
            else covariates.at(space, nodes, self.places)
        )
        self._keep(known := np.flatnonzero(np.isfinite(found).all(axis=1)))
        self.keys, self.distances = self.keys[known], self.distances[known[: len(self.distances)]]
        self._covariates, self._slopes, self.no_covariate = found[known], None, len(found) - len(known)
        if "gradient" in self._tiler.config.output.layers:
            step = _SLOPE_STEP * typical_spacing(self._index, space.free_dim)
            step = max(step, space.fit_lengths(grid.steps)[:2].min() / 2) if grid else step
            self._slopes = covariates.slopes(space, self.positions, step)

    def _keep(self, chosen: Ints) -> None:
        self.places, self.positions = self.places.take(chosen), self.positions.take(chosen, axis=0)

    def evaluate(self, fields: Sequence[Field], layers: Layers) -> Surface:
        """For fields with one method and transform, in the user's units."""
        method, transform, _ = self._tiler.fitted[fields[0].value]
        columns = np.concatenate([field.columns for field in fields])
        if not (trends := [field.trend for field in fields if field.trend]):
            return in_user_units(self._fit(method, columns, layers), transform)
        own = self._stored.last_columns(self._covariates.shape[1] * layers.std)
        factors = [self._tiler.fitted[field.value].std_factor for field in fields]
        surface = self._fit(method, np.append(columns, own), layers)
        return in_user_units(with_trends(surface, trends, factors, self._covariates, self._slopes), transform)

    def _fit(self, method: Method, columns: Ints, layers: Layers) -> Surface:
        space, grid = self._tiler.space, self._tiler.cells
        if grid is None:
            return evaluate(self._index, method, space.radius, columns, self.positions, self.keys, layers)
        return cell_means(
            self._index, method, space, columns, grid, self._task.targets.take(self.places), layers
        )

    def write(self, variable: str, time: int, numbers: Floats) -> None:
        targets, steps = self._task.targets, self._tiler.steps
        array, step = np.full(targets.size, np.nan), steps[time] if steps else None
        array[self.places] = numbers
        self._tiler.writer.write(variable, step, self._task.region, array.reshape(targets.shape))

    def write_field(self, field: Field, surface: Surface, column: int) -> Tally:
        """Write one column of the surface, with its layers."""
        config, space = self._tiler.config, self._tiler.space
        own, layers, value = config.input.values[field.value], config.output.layers, surface.value[:, column]
        name = self._tiler.names[own]
        clipped = np.zeros(len(value), bool)
        if clip := config.method.for_value(own).clip:
            bounded = np.clip(value, clip.min, clip.max)
            value, clipped = bounded, np.abs(bounded - value) > 0
        self.write(name, field.time, value)
        if "std" in layers:
            factor = self._tiler.fitted[field.value].std_factor
            self.write(f"{name}_std", field.time, surface.std[:, column] * factor)
        if "distance" in layers:
            self.write(f"{name}_distance", field.time, self.distances)
        if "gradient" in layers:
            gradient = surface.gradient[:, :, column : column + 1]
            slopes = space.grid_gradient(self._task.targets.take(self.places), gradient)[:, :, 0]
            for axis, slope in zip(space.axis_names, slopes.T, strict=True):
                self.write(f"{name}_d{axis}", field.time, np.where(clipped, 0.0, slope))
        lost = int(np.count_nonzero(np.isnan(value)))
        counts = len(value) - lost, int(np.count_nonzero(clipped)), lost, int(np.count_nonzero(value < 0))
        return Tally(surface.fallbacks, *counts)._replace(
            least=float(np.fmin.reduce(value, initial=math.inf))
        )


def _shared_fits(tiler: _Tiler, fields: Sequence[Field], most: int) -> Iterator[list[Field]]:
    """The fields that have the same method and transform, with at most about `most` columns at a time."""
    kinds = ((tiler.fitted[field.value].method, tiler.fitted[field.value].transform.name) for field in fields)
    for places in group_columns(kinds).values():
        at_once = max(most // fields[places[0]].width, 1)
        for some in np.array_split(places, math.ceil(len(places) / at_once)):
            yield [fields[place] for place in some]


def _grid_tile(tiler: _Tiler, task: _Task) -> dict[int, Tally]:
    tile, wanted = _Tile(tiler, task), tiler.config.output.layers
    tallies: dict[int, Tally] = {}
    for field in tiler.indexes[task.group].fields if tile.no_covariate else ():
        tallies[field.value] = Tally(no_covariate=tile.no_covariate).plus(tallies.get(field.value, Tally()))
    if not len(tile.places):
        return tallies
    layers = Layers("std" in wanted, "gradient" in wanted)
    numbers = len(tile.places) * (1 + layers.std + tiler.space.fit_dim * layers.gradient)
    for fields in _shared_fits(tiler, tiler.indexes[task.group].fields, _MOST_NUMBERS // numbers):
        surface = tile.evaluate(fields, layers)
        for k, field in enumerate(fields):
            tallies[field.value] = tile.write_field(field, surface, k).plus(tallies.get(field.value, Tally()))
    return tallies


def _tile_balls(grid: RegularGrid, space: Space, tile: Sequence[int]) -> tuple[Floats, float]:
    """The centre of each tile in fit coordinates, and a radius that encloses any of them."""
    middles, halves = [], []
    for axis, step, scale in zip(grid.arrays, tile[::-1], space.axis_scale, strict=True):
        starts = np.arange(0, len(axis), step)
        first, last = axis[starts], axis[np.minimum(starts + step, len(axis)) - 1]
        middles.append((first + last) / 2)
        halves.append(scale * float((last - first).max()) / 2)
    if space.sphere:
        halves[:2] = [space.radius * math.radians(halves[0] + halves[1])]
    columns = [column.ravel() for column in np.meshgrid(*middles[::-1], indexing="ij")][::-1]
    return space.embed(columns), math.hypot(*halves)


def _near_tiles(shared: tuple[_Tiler, Floats, float], group: int) -> Ints:
    tiler, centres, reach = shared
    stored = tiler.indexes[group]
    return np.flatnonzero(tiler.open(stored.measured or stored).distances(centres, reach, False) < math.inf)


def _tasks(job: Job, journal: Journal, tiler: _Tiler, targets: Targets, layout: Layout) -> list[_Task]:
    """Tiles that the distance mask empties are left out."""
    tile, limit = tile_shape(layout.shape, layout.chunks), tiler.config.grid.max_distance
    regions, groups = tile_regions(layout.shape, tile), range(len(tiler.indexes))
    wanted = [np.arange(len(regions))] * len(groups)
    if limit and isinstance(targets, RegularGrid) and len(regions) > _FEW_TILES:
        centres, radius = _tile_balls(targets, tiler.space, tile)
        shared = tiler, centres, _REACH_MARGIN * (radius + limit)
        wanted = journal.map("mask", _near_tiles, groups, lambda _: "finding the tiles near the data", shared)

    @functools.cache
    def window(number: int) -> tuple[Region, Targets, Covariates | None]:
        region = regions[number]
        return region, targets.window(region), job.covariates and job.covariates.window(region[0])

    return [_Task(group, *window(number)) for group in groups for number in wanted[group]]


def _describe(tiler: _Tiler, task: _Task) -> str:
    spans = [
        f"{name} {np.fmin.reduce(array, None):.10g} to {np.fmax.reduce(array, None):.10g}"
        for name, array in zip(task.targets.names, task.targets.arrays, strict=True)
    ]
    if tiler.steps:
        spans.append(show_time(tiler.indexes[task.group].fields[0].time))
    return f"the tile at {', '.join(spans)}"


def grid_tiles(
    job: Job,
    journal: Journal,
    indexes: Sequence[StoredIndex],
    targets: Targets,
    fitted: dict[int, Fitted],
    layout: Layout,
    writer: Writer,
) -> tuple[dict[int, Tally], Receipts]:
    """Write every field. Returns what happened to each value, and the staged store's files."""
    steps = None if layout.times is None else {time: step for step, time in enumerate(layout.times.tolist())}
    memory = journal.runner.memory_per_thread, journal.runner.slots if journal.runner.in_process else 1
    cells = targets if job.config.grid.sampling == "mean" and isinstance(targets, RegularGrid) else None
    store = writer.folder
    if layout.shards:  # a shard spans many tiles, so their chunks wait in scratch
        writer = Writer(journal.points.child("chunks"), layout)
    tiler = _Tiler(job.config, job.space, job.names, indexes, fitted, steps, writer, memory, cells, job.mask)
    tallies: dict[int, Tally] = defaultdict(Tally)
    with journal.timed("tiles"):
        tasks, describe = _tasks(job, journal, tiler, targets, layout), functools.partial(_describe, tiler)
        results, files = journal.write("tiles", _grid_tile, tasks, describe, tiler, writer.folder)
        if layout.shards:
            files = _pack(journal, layout, writer.folder, files, store)
        journal.read_back(store, files)
    for result in results:
        for value, tally in result.items():
            tallies[value] = tallies[value].plus(tally)
    return tallies, files


def _write_shard(shared: tuple[Folder, tuple[int, ...], Folder], task: tuple[str, Receipts]) -> None:
    (loose, counts, store), (name, chunks) = shared, task
    write_shard(loose, chunks, counts, store, name)


def _pack(journal: Journal, layout: Layout, loose: Folder, chunks: Receipts, store: Folder) -> Receipts:
    """One task writes each shard."""
    counts = chunks_per_shard(layout)
    tasks, shared = list(by_shard(chunks, counts).items()), (loose, counts, store)
    return journal.write("shards", _write_shard, tasks, lambda task: f"packing {task[0]}", shared, store)[1]
