"""Grids coarser than the data: the surface's mean over each cell, and the test for aliasing without it.

For `grid.sampling: mean`, points are first averaged in blocks several times smaller than a cell. The surface
through those is then integrated, so the cost does not depend on how many points a cell holds.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbfpipe.pipeline.covariates import Covariates
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.journal import Journal
from rbfpipe.pipeline.stages.index.build import index_as_they_are
from rbfpipe.pipeline.stages.index.groups import Field, Written, group_of, write_table
from rbfpipe.pipeline.stages.index.stored import StoredIndex
from rbfpipe.pipeline.stages.tune import fields_by_value, sample_nodes
from rbfpipe.rbf.cleaning.leave_one_out import MEDIAN_TO_STD
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.rbf.kernels import NEAREST
from rbfpipe.rbf.method import Method
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.merge import merge_rows
from rbfpipe.rbf.points.tree import MEAN
from rbfpipe.rbf.surface import Layers, Surface, evaluate_anywhere, joined
from rbfpipe.rbf.transforms import Transform
from rbfpipe.rbf.tuning.choose import Choice
from rbfpipe.space import Space
from rbfpipe.space.cells import cell_bounds, quadrature
from rbfpipe.space.targets import RegularGrid

_MOST_SAMPLES = {1: 8, 2: 8, 3: 4}  # along each axis of a cell, by dimension; and 2 in higher ones
_SAMPLES_AT_ONCE = 1 << 19  # times their numbers
_SPAN_POINTS = 1 << 17  # of one task. A block that two tasks share becomes two points, which does no harm
_COARSE = 2.0  # a cell this many point spacings wide can alias
_TESTED_CELLS, _TESTED_SAMPLES = 32, 4
_MOST_LOADED = 1_000_000


def _spacing(space: Space, stored: StoredIndex) -> float:
    return typical_spacing(Index(stored.top, stored.lattice), space.free_dim)


def _sample_counts(space: Space, grid: RegularGrid, index: Index) -> list[int]:
    """Along each axis of a cell: two for each spacing of the points that it spans, within limits."""
    counts = np.ceil(2 * space.fit_lengths(grid.steps) / typical_spacing(index, space.free_dim))
    return np.clip(counts, 2, _MOST_SAMPLES.get(space.dim, 2)).astype(int).tolist()


def _mean_surface(
    index: Index,
    method: Method,
    space: Space,
    columns: Ints,
    cells: Floats,
    counts: Sequence[int],
    layers: Layers,
) -> Surface:
    """Each layer's mean over cells with these bounds. Neighbouring cells should follow one another."""
    numbers = math.prod(counts) * len(columns) * (1 + layers.std + space.fit_dim * layers.gradient)
    parts, size = [], max(_SAMPLES_AT_ONCE // numbers, 1)
    for start in range(0, cells.shape[2], size):
        samples, weights = quadrature(cells[:, :, start : start + size], counts, space.sphere)
        surface = evaluate_anywhere(index, method, space.radius, columns, space.embed(samples), layers)
        if index.basins:  # the mean is over the part of the cell that the points reach
            weights = weights * (is_known := np.isfinite(surface.value[:, 0])).reshape(weights.shape)
            with np.errstate(invalid="ignore"):
                weights /= weights.sum(axis=1, keepdims=True)
            for layer in surface.value, surface.std, surface.gradient:
                layer[~is_known[: len(layer)]] = 0.0
        value, std, gradient = (
            _averaged(layer, weights) for layer in (surface.value, surface.std, surface.gradient)
        )
        parts.append(Surface(value, std, gradient, surface.fallbacks))
    return joined(parts)


def cell_means(
    index: Index,
    method: Method,
    space: Space,
    columns: Ints,
    grid: RegularGrid,
    nodes: list[Floats],
    layers: Layers,
) -> Surface:
    """The means over these nodes' cells.

    Detail much finer than a cell cannot be extrapolated, but its means can. So a coarse cell that the edge of
    a rectangular survey cuts gets the linear extrapolation of two cells that are moved inside.
    """
    cells, counts = cell_bounds(grid, nodes, space.sphere), _sample_counts(space, grid, index)
    shifts = _shifts_inside(space, index, cells)
    surface = _mean_surface(index, method, space, columns, cells + shifts, counts, layers)
    if len(cut := np.flatnonzero(shifts.any(axis=0))):
        inner = _mean_surface(index, method, space, columns, (cells + 2 * shifts)[:, :, cut], counts, layers)
        surface.value[cut] = 2 * surface.value[cut] - inner.value
        if layers.gradient:
            surface.gradient[cut] = 2 * surface.gradient[cut] - inner.gradient
    return surface


def covariate_means(covariates: Covariates, space: Space, grid: RegularGrid, nodes: list[Floats]) -> Floats:
    """(nodes, covariates): over the part of each cell in which they are known."""
    cells, counts = cell_bounds(grid, nodes, space.sphere), [_MOST_SAMPLES[2]] * 2 + [1] * (space.dim - 2)
    parts, size = [np.empty((0, len(covariates.names)))], _SAMPLES_AT_ONCE // math.prod(counts) // 4
    for start in range(0, cells.shape[2], size):
        samples, weights = quadrature(cells[:, :, start : start + size], counts, space.sphere)
        found = covariates.at(space, samples)
        with np.errstate(invalid="ignore"):
            parts.append(_averaged(np.nan_to_num(found), weights) / _averaged(np.isfinite(found), weights))
    return np.concatenate(parts)


def _shifts_inside(space: Space, index: Index, cells: Floats) -> Floats:
    """(dim, cells): what moves each coarse cell that the points' bounding box cuts into that box."""
    if space.sphere or index.basins:
        return np.zeros(cells.shape[1:])
    scale = np.array(space.axis_scale)[:, None]
    (low, high), widths = index.top.boxes[0][:, : space.dim, None] / scale, cells[1] - cells[0]
    shifts = np.maximum(low - cells[0], 0) + np.minimum(high - cells[1], 0)
    is_coarse = widths * scale > _COARSE * typical_spacing(index, space.free_dim)
    return shifts * (is_coarse & (np.abs(shifts) < widths) & (high - low > 2 * widths))


def _averaged(layer: Floats, weights: Floats) -> Floats:
    """One sample after another, so that the rounding does not depend on the number of cells."""
    if not len(layer):
        return layer
    weighted = layer.reshape(*weights.shape, -1) * weights[:, :, None]
    return np.cumsum(weighted, axis=1)[:, -1].reshape(-1, *layer.shape[1:])


class _Averaging(NamedTuple):
    group: int
    numbers: range
    halvings: int  # from the lattice's side to a block's


def _average(shared: tuple[Sequence[StoredIndex], Space, int], task: _Averaging) -> Written:
    stored, (_, space, covariates) = shared[0][task.group], shared
    rows, (dim, bits) = stored.rows(task.numbers), (stored.lattice.dim, stored.lattice.bits)
    blocks = stored.lattice.keys(rows) >> dim * (bits - task.halvings)
    _, starts, sizes = np.unique(blocks, return_index=True, return_counts=True)
    own = np.concatenate([*(field.columns for field in stored.fields), stored.last_columns(covariates)])
    columns = [*range(dim + 1), *(dim + 1 + own)]
    leaders = np.repeat(starts, sizes)
    if stored.basins:
        leaders = stored.basins.barriers.split_groups(rows, leaders)
        sizes = np.unique(leaders, return_counts=True)[1]
    table = merge_rows(rows.take(columns, axis=1), leaders, dim, median=False)
    space.onto_sphere(table, sizes > 1)
    return write_table(stored.folder, f"blocks-{task.group}-{task.numbers.start}", table, dim)


def average_blocks(
    job: Job, journal: Journal, indexes: Sequence[StoredIndex], grid: RegularGrid
) -> list[StoredIndex]:
    """The indexes, with block means in place of points wherever a typical block holds several."""
    space, tasks, averaged = job.space, [], list(indexes)
    widths = space.fit_lengths(grid.steps)
    widest = 2 * widths[widths > 0].min(initial=np.inf) / max(_MOST_SAMPLES.get(space.dim, 2), 4)
    for group, stored in enumerate(indexes if widths.any() else ()):
        halvings = min(max(math.ceil(math.log2(stored.lattice.side / widest)), 1), stored.lattice.bits)
        if (stored.lattice.side / 2**halvings / _spacing(space, stored)) ** space.free_dim >= 2:
            tasks += [_Averaging(group, numbers, halvings) for numbers in stored.spans(_SPAN_POINTS)]
    with journal.timed("index"):
        shared = indexes, space, len(job.config.input.covariates or ())
        written = journal.map("average", _average, tasks, lambda _: "averaging points", shared)
        by_group = itertools.groupby(zip(tasks, written, strict=True), lambda pair: pair[0].group)
        groups = {
            group: group_of(indexes[group].fields, [table for _, table in pairs]) for group, pairs in by_group
        }
        for group, blocks in zip(
            groups, index_as_they_are(job, journal, list(groups.values()), "blocks"), strict=True
        ):
            old = indexes[group]
            averaged[group] = replace(blocks, hull=old.hull, measured=old.measured or old)
    return averaged


class Aliasing(NamedTuple):
    """Typical sizes, in the value's units."""

    false_relief: float  # of a node's difference from its cell's mean
    real_relief: float  # of the difference between neighbouring cells' means


class _Probe(NamedTuple):
    stored: StoredIndex
    field: Field
    method: Method
    transform: Transform


def _measure_aliasing(shared: tuple[Space, RegularGrid], probe: _Probe) -> Aliasing:
    (space, grid), (stored, field, method, transform) = shared, probe
    index, nodes = stored.open(_MOST_LOADED), [column[: 16 * _TESTED_CELLS] for column in sample_nodes(grid)]
    covered = np.flatnonzero(index.distances(space.embed(nodes), 2 * _spacing(space, stored), False) < np.inf)
    if not len(chosen := covered[:_TESTED_CELLS]):
        return Aliasing(0.0, 0.0)
    nodes, count = [column[chosen] for column in nodes], len(chosen)
    cells = cell_bounds(grid, nodes, space.sphere)
    beside = cells + (cells[1] - cells[0]) * (np.arange(space.dim)[:, None] == np.arange(count) % space.dim)
    counts = np.minimum(_sample_counts(space, grid, index), _TESTED_SAMPLES).tolist()
    surfaces = (
        _mean_surface(
            index, method, space, field.columns, np.concatenate([cells, beside], axis=2), counts, Layers()
        ),
        evaluate_anywhere(index, method, space.radius, field.columns, space.embed(nodes), Layers()),
    )
    level = field.trend.at(index.top.summaries[0, MEAN:]) if field.trend else 0.0  # a transform needs it
    mean, neighbour, point = np.split(transform.back(np.concatenate([s.value for s in surfaces]) + level), 3)
    return Aliasing(
        *(
            MEDIAN_TO_STD * float(np.median(np.abs(transform.near(other, mean) - mean)))
            for other in (point, neighbour)
        )
    )


def measure_aliasing(
    job: Job, journal: Journal, indexes: Sequence[StoredIndex], grid: RegularGrid, choices: dict[int, Choice]
) -> dict[int, Aliasing]:
    """For each value whose points are much denser than the nodes, at its best-filled step."""
    widths, probes = job.space.fit_lengths(grid.steps)[np.array(grid.shape[::-1]) > 1], []
    for value, steps in fields_by_value(indexes).items():
        group, field = max(steps, key=lambda pair: indexes[pair[0]].points)
        is_coarse = widths.max(initial=0) > _COARSE * _spacing(job.space, indexes[group])
        if is_coarse and choices[value].method.kernel != NEAREST and job.space.dim in _MOST_SAMPLES:
            probes.append(_Probe(indexes[group], field, choices[value].method, job.config.transforms[value]))
    with journal.timed("tune"):
        found = journal.map(
            "alias", _measure_aliasing, probes, lambda _: "testing for aliasing", (job.space, grid)
        )
    return {probe.field.value: aliasing for probe, aliasing in zip(probes, found, strict=True)}
