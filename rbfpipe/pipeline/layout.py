"""The store's variables, time axis and chunks, and the tiles that write them."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rbfpipe.errors import InputError
from rbfpipe.pipeline.budget import TILE_NODES
from rbfpipe.pipeline.job import Job
from rbfpipe.rbf.arrays import Ints
from rbfpipe.space import Targets
from rbfpipe.store import Layout

Region = tuple[slice, ...]

MOST_STEPS = 1_000_000  # each is a folder of chunks in the store
_FEWEST_NODES = 4096  # in a tile, so that its work outweighs its overhead
_MOST_CHUNKS = 1 << 20  # for each step; past that, automatic chunks grow
_POINTS_PER_TILE = 2_000_000  # a coarse grid over many points is still cut up, to share the reading


def _auto_chunks(shape: Sequence[int], rows: int, has_time: bool) -> tuple[int, ...]:
    """Nearly square, and dividing the axes evenly. They depend on neither the workers nor the memory."""
    size = math.prod(shape)
    nodes = min(size / max(1 if has_time else 4, rows / _POINTS_PER_TILE), TILE_NODES)
    nodes, chunks = max(nodes, 4 * _FEWEST_NODES, size / _MOST_CHUNKS), list(shape)
    for left, axis in zip(range(len(shape), 0, -1), np.argsort(shape, kind="stable"), strict=True):
        pieces = max(math.ceil(shape[axis] / nodes ** (1 / left) - 0.1), 1)
        chunks[axis] = math.ceil(shape[axis] / pieces)
        nodes /= chunks[axis]
    return tuple(chunks)


def chunk_shape(job: Job, targets: Targets) -> tuple[int, ...]:
    chunks = job.config.output.chunks
    if chunks == "auto":
        return _auto_chunks(targets.shape, job.feed.rows, job.config.input.time is not None)
    return tuple(map(min, chunks[::-1], targets.shape))


def tile_shape(shape: Sequence[int], chunks: Sequence[int]) -> list[int]:
    """One chunk, or several small ones."""
    tile = list(chunks)
    while math.prod(tile) < _FEWEST_NODES and (short := [a for a in range(len(tile)) if tile[a] < shape[a]]):
        tile[min(short, key=tile.__getitem__)] *= 2
    return tile


def tile_regions(shape: Sequence[int], tile: Sequence[int]) -> list[Region]:
    spans = (
        [slice(at, min(at + step, size)) for at in range(0, size, step)]
        for size, step in zip(shape, tile, strict=True)
    )
    return list(itertools.product(*spans))


def time_axis(job: Job, times: Iterable[int]) -> Ints | None:
    """Every distinct time; with `time_step`, every step from the first to the last."""
    if job.config.input.time is None:
        return None
    axis, step = np.array(sorted(set(times)), np.int64), job.config.input.time_step_ns
    count = (int(axis[-1]) - int(axis[0])) // step + 1 if step else len(axis)
    if count > MOST_STEPS:
        raise InputError(
            f"the times from {show_time(axis[0])} to {show_time(axis[-1])} make {count:,} steps, and the limit is "
            f"{MOST_STEPS:,}. Choose a longer input.time_step, or look for a stray date",
            "input.time_step" if step else "input.time",
        )
    return axis[0] + step * np.arange(count) if step else axis


def show_time(time: int) -> str:
    return str(np.datetime_as_string(np.datetime64(int(time), "ns"), unit="auto"))


def _value_variables(job: Job, name: str) -> dict[str, dict[str, Any]]:
    space, layers = job.space, job.config.output.layers
    attrs = {**job.feed.attrs.get(name, {}), **job.config.output.attrs.get(name, {})}
    label, units = attrs.get("long_name", name), attrs.get("units")
    lengths = ["m" if space.sphere else space.axis_attrs()[space.axis_names[0]].get("units")] * min(
        space.dim, 2
    )
    lengths += [None] * (space.dim - 2)
    found: dict[str, dict[str, Any]] = {name: attrs}
    if "std" in layers:
        found[f"{name}_std"] = {"long_name": f"standard error of {label}", "units": units}
    if "distance" in layers:
        found[f"{name}_distance"] = {
            "long_name": f"distance to the nearest point of {label}",
            "units": lengths[0],
        }
    for axis, length in zip(space.axis_names, lengths, strict=True) if "gradient" in layers else ():
        found[f"{name}_d{axis}"] = {
            "long_name": f"slope of {label} along {axis}",
            "units": f"({units})/({length})" if units and length else None,
        }
    return {
        variable: {key: text for key, text in mine.items() if text is not None}
        for variable, mine in found.items()
    }


def make_layout(
    job: Job, targets: Targets, times: Ints | None, chunks: tuple[int, ...] | None = None
) -> Layout:
    variables: dict[str, dict[str, Any]] = {}
    for name in job.config.input.values:
        mine = _value_variables(job, name)
        for clash in mine.keys() & variables.keys():
            raise InputError(
                f'"{clash}" would name both a value and a layer. Rename the column, or drop the layer',
                "output.layers",
            )
        variables |= mine
    coordinates, output = targets.coordinates(), job.config.output
    for axis, column in zip(job.space.axis_names, job.config.input.coords, strict=True):
        dims, array, attrs = coordinates[axis]
        if "standard_name" not in attrs:  # the CRS says nothing about this axis
            coordinates[axis] = dims, array, {**job.feed.attrs.get(column, {}), **attrs}
    return Layout(
        targets.dims,
        targets.shape,
        chunks or chunk_shape(job, targets),
        coordinates,
        variables,
        times,
        output.dtype,
        output.zarr_format,
        job.space.grid_mapping_attrs() or None,
    )
