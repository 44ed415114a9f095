"""The store's variables, time axis and chunks, and the tiles that write them."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rbfpipe.config.schema import Config
from rbfpipe.config.secrets import redact_all
from rbfpipe.errors import InputError
from rbfpipe.pipeline.budget import TILE_NODES, check_memory, check_shard
from rbfpipe.pipeline.clock import Clock
from rbfpipe.pipeline.job import Job
from rbfpipe.pipeline.metadata import bounds_of, cell_methods
from rbfpipe.pipeline.slices import SlicesByValue, Slicing, as_stored, check_named_slices
from rbfpipe.rbf.compiled.arrays import Ints
from rbfpipe.space import Space, Targets
from rbfpipe.space.cf_attrs import grid_mapping_attrs, vertical_attrs
from rbfpipe.space.targets import Coordinate
from rbfpipe.store import Layout

Region = tuple[slice, ...]

MOST_STEPS = 1_000_000  # each is a folder of chunks in the store
_MOST_THIN_STEPS = 20_000  # more steps than this must have more than a few rows each
_FEW_ROWS = 4
_FEWEST_NODES = 4096  # in a tile, so that its work outweighs its overhead
_FEWEST_TILES = 4  # of a single field, so that several threads have work
_MOST_CHUNKS = 1 << 20  # for each step; past that, automatic chunks grow
_SHARD_BYTES = 64 << 20  # before compression; twice this fits in the memory of any task
_POINTS_PER_TILE = 2_000_000  # a coarse grid over many points is still cut up, to share the reading


def _auto_chunks(shape: Sequence[int], rows_per_field: float, has_several: bool) -> tuple[int, ...]:
    """The chunks for `output.chunks: auto`. They depend on neither the workers nor the memory."""
    size = math.prod(shape)
    tiles = max(1 if has_several else _FEWEST_TILES, rows_per_field / _POINTS_PER_TILE)
    nodes = min(size / tiles, TILE_NODES)
    return _even_blocks(shape, max(nodes, 4 * _FEWEST_NODES, size / _MOST_CHUNKS))


def _even_blocks(shape: Sequence[int], nodes: float) -> tuple[int, ...]:
    """The shape of a block of about that many nodes, which is nearly square and divides the axes evenly.

    The shortest axis is settled first, so that what it cannot take of the nodes goes to the longer ones.
    """
    block = list(shape)
    for settled, axis in enumerate(np.argsort(shape, kind="stable")):
        side = nodes ** (1 / (len(shape) - settled))
        pieces = max(math.ceil(shape[axis] / side - 0.1), 1)  # a tenth of a side is not worth another piece
        block[axis] = math.ceil(shape[axis] / pieces)
        nodes /= block[axis]
    return tuple(block)


def _chunk_shape(job: Job, targets: Targets, fields: int) -> tuple[int, ...]:
    chunks = job.config.output.chunks
    if chunks == "auto":
        has_several = bool(job.config.input.time or job.config.input.over)
        return _auto_chunks(targets.shape, job.source.rows / max(fields, 1), has_several)
    return tuple(map(min, chunks[::-1], targets.shape))


def _shard_shape(config: Config, shape: Sequence[int], chunks: Sequence[int]) -> tuple[int, ...] | None:
    """A whole number of chunks along each axis, or None for a store with no shards."""
    output = config.output
    if output.shards is None:
        return None
    chunk_bytes = math.prod(chunks) * np.dtype(output.dtype).itemsize
    sizes = shape if output.shards == "auto" else map(min, output.shards[::-1], shape)
    counts = tuple(math.ceil(size / chunk) for size, chunk in zip(sizes, chunks, strict=True))
    if output.shards == "auto":
        counts = _even_blocks(counts, max(_SHARD_BYTES / chunk_bytes, 1))
    else:
        check_shard(config, math.prod(counts) * chunk_bytes)
    return tuple(count * chunk for count, chunk in zip(counts, chunks, strict=True))


def tile_shape(shape: Sequence[int], chunks: Sequence[int], fewest_nodes: int = _FEWEST_NODES) -> list[int]:
    """One chunk. A small one is doubled along its shortest side until the tile is worth a task."""
    tile = list(chunks)
    while math.prod(tile) < fewest_nodes:
        can_grow = [axis for axis in range(len(tile)) if tile[axis] < shape[axis]]
        if not can_grow:
            break
        tile[min(can_grow, key=lambda axis: tile[axis])] *= 2
    return tile


def tile_regions(shape: Sequence[int], tile: Sequence[int]) -> list[Region]:
    spans = (
        [slice(at, min(at + step, size)) for at in range(0, size, step)]
        for size, step in zip(shape, tile, strict=True)
    )
    return list(itertools.product(*spans))


def _time_axis(clock: Clock, times: Iterable[int]) -> Ints:
    """Every distinct time; with `time_step`, every step from the first to the last."""
    axis, show_time = np.array(sorted(set(times)), np.int64), clock.calendar.show
    count = clock.count_steps(int(axis[0]), int(axis[-1])) if clock.has_bins else len(axis)
    if count > MOST_STEPS:
        raise InputError(
            f"the times from {show_time(axis[0])} to {show_time(axis[-1])} make {count:,} steps, and the "
            f"limit is {MOST_STEPS:,}. Choose a longer input.time_step, or look for a stray date",
            "input.time_step" if clock.has_bins else "input.time",
        )
    return clock.steps_after(axis[0], np.arange(count)) if clock.has_bins else axis


def steps_over(clock: Clock, stretches: Iterable[int], earlier: Iterable[int] = ()) -> set[int]:
    """All the steps of a store that holds these stretches and the `earlier` steps, even empty ones."""
    bins = clock.step_of(np.array(list(stretches), np.int64))
    return set(_time_axis(clock, [*bins.tolist(), *earlier]).tolist())


def are_stamps(times: int, rows: int) -> bool:
    """Whether so many different times in so many rows are the time stamps of single rows, and not steps."""
    return times > max(_MOST_THIN_STEPS, rows / _FEW_ROWS)


def _axis_units(space: Space) -> list[str | None]:
    """The unit of a distance along each axis, where that is known."""
    horizontal = "m" if space.sphere else space.axis_attrs()[space.axis_names[0]].get("units")
    return [horizontal if axis < 2 else None for axis in range(space.dim)]


def _described(long_name: str, units: str | None) -> dict[str, Any]:
    return {"long_name": long_name} | ({"units": units} if units else {})


def _column_attrs(job: Job, column: str) -> dict[str, Any]:
    """A column whose name the store cannot hold keeps it as its long name."""
    stated = {key: text for key, text in job.source.attrs.get(column, {}).items() if key != "cell_methods"}
    return ({"long_name": column} if job.names[column] != column else {}) | redact_all(stated)


def _flags(words: Sequence[str]) -> dict[str, Any]:
    """CF's attributes for classes. Blanks separate the meanings, so each one must be a single word."""
    if not words:
        return {}
    meanings: dict[str, int] = {}  # with their codes
    for code, word in enumerate(words, 1):
        meaning = re.sub(r"[^\w.+@-]+", "_", word)
        while meaning in meanings:
            meaning += f"_{code}"
        meanings[meaning] = code
    return {"flag_values": list(meanings.values()), "flag_meanings": " ".join(meanings)}


def _value_variables(job: Job, column: str) -> dict[str, dict[str, Any]]:
    """The attributes of one value's variable and of its layers."""
    name, layers = job.names[column], job.config.output.layers
    lengths = _axis_units(job.space)
    given: dict[str, Any] = _column_attrs(job, column) | _flags(job.classes.get(column, []))
    methods = job.source.attrs.get(column, {}).get("cell_methods", "")
    given["cell_methods"] = cell_methods(methods, job.config.input, job.names)
    given |= redact_all(job.config.output.attrs.get(column, {}))
    attrs = {key: text for key, text in given.items() if text is not None}
    label, units = attrs.get("long_name", name), attrs.get("units")
    found = {name: attrs}
    if "std" in layers:
        found[f"{name}_std"] = _described(f"standard error against a new measurement of {label}", units)
    if "surface_std" in layers:
        estimate = "cell's mean" if job.config.grid.sampling == "mean" else "surface"
        meaning = f"standard error of the {estimate} of {label}, without the noise of a measurement"
        found[f"{name}_surface_std"] = _described(meaning, units)
    if "distance" in layers:
        found[f"{name}_distance"] = _described(f"distance to the nearest point of {label}", lengths[0])
    if "gradient" in layers:
        for axis, length in zip(job.space.axis_names, lengths, strict=True):
            per_length = f"({units})/({length})" if units and length else None
            found[f"{name}_d{axis}"] = _described(f"slope of {label} along {axis}", per_length)
    return found


def _variables(job: Job) -> dict[str, dict[str, Any]]:
    variables: dict[str, dict[str, Any]] = {}
    for name in job.config.input.values:
        own = _value_variables(job, name)
        if clashes := own.keys() & variables.keys():
            raise InputError(
                f'"{min(clashes)}" would name both a value and a layer. Rename the column, or drop the layer',
                "output.layers",
            )
        variables |= own
    return variables


def _coordinates(job: Job, targets: Targets) -> dict[str, Coordinate]:
    coordinates = targets.coordinates()
    for axis, column in zip(job.space.axis_names, job.config.input.coords, strict=True):
        dims, array, attrs = coordinates[axis]
        if "standard_name" not in attrs:  # the CRS says nothing about this axis
            attrs = vertical_attrs(axis, dims, array, _column_attrs(job, column) | attrs)
            coordinates[axis] = dims, array, attrs
    return coordinates


def _slicing(job: Job, slices: SlicesByValue, base: Layout | None) -> Slicing:
    config = job.config.input
    names, values = ([job.names[column] for column in own] for own in (config.over or (), config.values))
    if base:
        return Slicing.kept(base, names, values, slices)
    check_named_slices(job.config.method, config.values, slices)
    stated = {job.names[column]: axis for column, axis in job.source.slice_axes.items()}
    return Slicing.of(names, values, slices, stated)


def _check_same_unit(name: str, stored: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    before, after = stored.get("units"), now.get("units")
    if before and after and before != after and " since " not in before:
        raise InputError(
            f'cannot append to the store: its "{name}" is in {before}, and the input\'s is in {after}. '
            "Convert the input, or use mode: replace",
            "input.over",
        )


def _slice_coordinates(
    job: Job, targets: Targets, slicing: Slicing, base: Layout | None
) -> dict[str, Coordinate]:
    coordinates: dict[str, Coordinate] = {}
    for column in job.config.input.over or ():
        if (name := job.names[column]) in slicing.axes:
            cells, attrs = as_stored(slicing.axes[name].cells)
            if name in (*targets.dims, *job.space.axis_names):
                raise InputError(
                    f'"{name}" also names an axis of the grid. Rename it in the input', "input.over"
                )
            attrs = _column_attrs(job, column) | attrs
            if base:
                _check_same_unit(name, base.coordinates[name][2], attrs)
                attrs = dict(base.coordinates[name][2])
            if cells.dtype.kind != "O":
                attrs = vertical_attrs(name, (name,), cells, attrs)
            coordinates[name] = (name,), cells, attrs
    return coordinates


def make_layout(
    job: Job, targets: Targets, times: Collection[int], slices: SlicesByValue, base: Layout | None = None
) -> Layout:
    """For the `times` and `slices` that have points. An append keeps the chunks and shards of its `base`."""
    slicing = _slicing(job, slices, base)
    fields = len(times) * max(map(len, slices.values()), default=1)
    chunks = base.chunks if base else _chunk_shape(job, targets, fields)
    over = {
        variable: dims
        for column, dims in zip(job.config.input.values, slicing.dims, strict=True)
        for variable in _value_variables(job, column)
        if dims
    }
    check_memory(job.config, math.prod(chunks))
    axis = _time_axis(job.clock, times) if job.config.input.time else None
    return Layout(
        targets.dims,
        targets.shape,
        chunks,
        _coordinates(job, targets) | _slice_coordinates(job, targets, slicing, base),
        _variables(job),
        axis,
        job.config.output.dtype,
        job.config.output.zarr_format,
        grid_mapping_attrs(job.space.crs_wkt) if job.space.crs_wkt else None,
        base.shards if base else _shard_shape(job.config, targets.shape, chunks),
        over,
        {name: axis.labels for name, axis in slicing.axes.items()},
        job.source.calendar,
        bounds_of(job, targets, axis, base),
    )
