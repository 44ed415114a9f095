"""A netCDF file or a Zarr store as a grid: its nodes, and windows of one variable.

The numbers come through `Selection`, the CRS from `reference.locate` and the units from `convert_units`, just
as an input's do.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.band import Band, ReadWindow, choose_band
from rbfpipe.sources.cf import reference
from rbfpipe.sources.cf.axes import Axes, at_first_time, fields_on, find_axes
from rbfpipe.sources.cf.map_times import lone_time, read_map_times
from rbfpipe.sources.cf.reader import LIBRARY_LOCK, open_variables
from rbfpipe.sources.cf.selection import Selection, kept_attrs
from rbfpipe.sources.cf.variables import Variables, without_valid_range
from rbfpipe.sources.columns import Slab, fold
from rbfpipe.sources.model import SourceFile
from rbfpipe.sources.units import convert_units, metres
from rbfpipe.space import crs as systems
from rbfpipe.space.like import Like, check_coordinate_size


def read_nodes(file: SourceFile, config: InputConfig, assumed_crs: str | None) -> Like:
    with open_variables(file, config) as variables:
        data = at_first_time(variables)
        return _nodes(data, find_axes(data), file, assumed_crs)


def find_band(
    file: SourceFile, config: InputConfig, name: str, assumed_crs: str | None, may_vary: bool
) -> Band:
    with open_variables(file, config) as variables:
        data = at_first_time(variables)
        named = [own for own, variable in data.items() if variable.ndim > 1 and fold(own) == fold(name)]
        field = choose_band(name, named or fields_on(find_axes(data).names[:2], data), "variable")
        axes = find_axes(data, field)
        pair = axes.names[:2]
        if len(pair) < 2 or data[pair[0]].ndim > 1:
            raise InputError("needs a grid with one axis for east and one for north. Regrid it to one")
        dims = [data[own].dims[0] for own in reversed(pair)]
        times = None
        for dim, size in variables[field].sizes.items():
            if size == 1 or dim in dims:
                continue
            times = read_map_times(str(dim), field, variables) if may_vary and size and not times else None
            if not times:
                wanted = "one map of it for each time" if may_vary else "a single map of it"
                raise InputError(f'"{field}" varies along "{dim}". Save {wanted}')
            dims.insert(0, dim)
        only = lone_time(field, variables) if may_vary and not times else None
        nodes = _nodes(data, Axes(pair, axes.mapping), file, assumed_crs)
    east, north = nodes.arrays.values()
    return Band(partial(_open_band, file, config, field, dims), (east, north), nodes.crs, None, times, only)


@contextmanager
def _open_band(
    file: SourceFile, config: InputConfig, field: str, dims: Sequence[Any]
) -> Iterator[ReadWindow]:
    with open_variables(file, config) as data:

        def read(window: Slab) -> Floats:
            return _numbers(data, field, dict(zip(dims, window, strict=True)), file)

        yield read


def _nodes(data: Variables, axes: Axes, file: SourceFile, assumed_crs: str | None) -> Like:
    """The coordinates, with east and north in the unit of their CRS."""
    pair, east = axes.names[:2], data[axes.names[0]]
    crs, units = reference.locate({name: data[name].attrs for name in pair}, axes.mapping, file.name)
    attrs = {name: kept_attrs(data[name]) | ({"units": units} if units else {}) for name in pair}
    if assumed_crs and not crs:
        _check_assumption(pair[0], attrs[pair[0]], assumed_crs)
    system = crs or assumed_crs
    factors = convert_units(InputConfig.model_construct(coords=pair), attrs, system)
    arrays = {}
    for name in axes.names:
        check_coordinate_size(data[name].size)
        sizes = east.sizes if name in pair and east.ndim == 2 else data[name].sizes
        spans = {dim: range(size) for dim, size in sizes.items()}
        # CF allows an axis no missing entries, so a valid range that would cut one is stale.
        own = {name: without_valid_range(data[name])} if data[name].ndim == 1 else data
        arrays[name] = _numbers(own, name, spans, file) * factors.get(name, 1)
    if east.ndim == 2:
        return Like(arrays, crs, (str(east.dims[0]), str(east.dims[1])))
    if system and (turn := systems.turn(systems.parse(system, "input.crs"))):
        arrays[pair[0]] = _without_jump(arrays[pair[0]], turn)
    return Like(arrays, crs)


def _check_assumption(name: str, attrs: Mapping[str, str], assumed_crs: str) -> None:
    """Refuse to take an axis for a longitude on the Earth, if it says that it is something else."""
    system = systems.horizontal(systems.parse(assumed_crs, "input.crs"))
    is_rotated = attrs.get("standard_name") == "grid_longitude" and not system.is_derived
    if system.is_geographic and (is_rotated or metres(attrs.get("units", ""))):
        raise InputError(
            f'"{name}" is no longitude, as the input\'s is, and the file does not state its CRS. '
            "Give it a grid mapping"
        )


def _numbers(data: Variables, name: str, spans: Mapping[Any, range], file: SourceFile) -> Floats:
    """A part of a variable, with the dimensions of `spans` in their order. Any others must have length 1."""
    only_this = InputConfig.model_construct(coords=[name], values=[])
    selection = Selection({name: data[name]}, only_this, file.name, LIBRARY_LOCK)
    blocks = selection.blocks(tuple(spans[dim] for dim in selection.dims))
    cells = np.concatenate([np.empty(0), *(block.columns[name] for block in blocks)])
    cells[np.isinf(cells)] = np.nan
    as_stored = [dim for dim in data[name].dims if dim in spans]
    cells = cells.reshape([len(spans[dim]) for dim in as_stored])
    return np.ascontiguousarray(cells.transpose([as_stored.index(dim) for dim in spans]))


def _without_jump(longitudes: Floats, turn: float) -> Floats:
    """An axis that turns back, as one does from 180 to −179, is made to run on."""
    steps = np.diff(longitudes)
    return np.unwrap(longitudes, period=turn) if (steps > 0).any() and (steps < 0).any() else longitudes
