"""The source and the target as positions in the source's space, and the target's coordinates."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rbfpipe.config.load import load
from rbfpipe.config.schema import Config
from rbfpipe.errors import InputError, RbfpipeWarning, suggest
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.regridder.places import Places, as_dataset, find_places
from rbfpipe.sources.units import metres
from rbfpipe.space import Extent, Space, make_space, make_targets
from rbfpipe.space import crs as systems
from rbfpipe.space.cf_attrs import grid_mapping_attrs

GRID_KEYS = ("spacing", "shape", "bounds", "registration", "crs")
_MAPPING = "spatial_ref"  # the name of the grid mapping that grid keys get


class Side(NamedTuple):
    """The source or the target, as xarray sees it."""

    sizes: dict[Any, int]  # of the horizontal dimensions
    coords: dict[str, xr.Variable]
    bounds: dict[str, xr.Variable]  # of the cells. Only a Dataset can hold them
    mapping: str | None  # which of the coordinates is the grid mapping


def source_side(places: Places) -> Side:
    return Side(places.sizes, places.variables, {}, next(iter(places.mapping), None))


def job_of(source: Places, grid: Mapping[str, Any], method: Mapping[str, Any]) -> Config:
    """The config of a job like this one, for the checks and the grids that a run has."""
    section = {"path": "memory://source", "coords": [source.east, source.north], "values": ["values"]}
    section |= {"crs": source.crs} if source.crs else {}
    return load({"input": section, "grid": grid, "method": method, "output": {"path": "unused.zarr"}}).config


def positions_in(space: Space, columns: list[Floats]) -> Floats:
    """From the source's coordinates. A position that is missing or impossible is NaN."""
    return space.embed(space.to_grid([np.where(np.isfinite(column), column, np.nan) for column in columns]))


def target_side(target: Any, source: Places) -> tuple[Side, list[Floats]]:
    """With the east and north of each target, in the source's coordinates."""
    if isinstance(target, Mapping) and not isinstance(target, xr.Dataset):
        return _from_keys(target, source)
    dataset = as_dataset(target, "target")
    places = find_places(dataset, "target", None, None)
    coords = {
        str(name): own.variable.to_base_variable().compute()
        for name, own in dataset.coords.items()
        if own.ndim and set(own.dims) <= set(places.sizes)
    }
    coords |= places.variables
    coords |= {name: xr.Variable((), 0, own.attrs) for name, own in places.mapping.items()}
    bounds = {}
    for name, variable in coords.items():
        own = coords[name] = xr.Variable(variable.dims, variable.values, variable.attrs)
        edges = own.attrs.pop("bounds", variable.encoding.get("bounds"))
        if edges in dataset.variables:
            own.attrs["bounds"] = edges
            bounds[edges] = xr.Variable(dataset[edges].dims, dataset[edges].values, dataset[edges].attrs)
    return Side(places.sizes, coords, bounds, next(iter(places.mapping), None)), _in_source(places, source)


def _in_source(target: Places, source: Places) -> list[Floats]:
    """A side that states no CRS is taken to be in the other's, unless that one is in degrees."""
    source_crs, target_crs = (side.crs and systems.parse(side.crs, "crs") for side in (source, target))
    if source_crs and target_crs:
        source_crs, target_crs = systems.horizontal(source_crs), systems.horizontal(target_crs)
        if systems.same(source_crs, target_crs):
            return target.columns
        systems.check_transform(target_crs, source_crs, "target")
        return list(systems.project(target_crs.to_wkt(), source_crs.to_wkt(), *target.columns))
    if target_crs and systems.turn(target_crs):
        raise InputError("the target is in degrees, and the source states no CRS. Give the source's", "crs")
    if source_crs and systems.turn(source_crs):
        raise InputError(
            f'the source is in degrees, and "{target.east}" and "{target.north}" state no CRS. Give them '
            'a grid mapping, or if they are degrees, the units "degrees_east" and "degrees_north"',
            "target",
        )
    source_unit, target_unit = (
        system.axis_info[0].unit_conversion_factor
        if system
        else metres(str(side.variables[side.east].attrs.get("units", "")))
        for side, system in ((source, source_crs), (target, target_crs))
    )
    factor = target_unit / source_unit if source_unit and target_unit else 1.0
    return [column * factor for column in target.columns]


def _from_keys(keys: Mapping[str, Any], source: Places) -> tuple[Side, list[Floats]]:
    for key in keys:
        if key not in GRID_KEYS:
            raise InputError(
                f'has no key "{key}".{suggest(str(key), GRID_KEYS)} It takes {", ".join(GRID_KEYS)}. '
                "For given nodes or points, pass an xarray Dataset with their coordinates",
                "target",
            )
    if "spacing" not in keys and "shape" not in keys:
        raise InputError('needs "spacing" or "shape"', "target")
    config = job_of(source, keys, {})
    space = make_space(config)
    extent = Extent.of(space.to_grid(source.columns), space.sphere)
    targets = make_targets(config, space, extent, None, None, _warn)
    coords = {name: xr.Variable(*parts) for name, parts in targets.coordinates().items()}
    if space.crs_wkt:
        coords[_MAPPING] = xr.Variable((), 0, grid_mapping_attrs(space.crs_wkt))
    sizes = dict(zip(targets.dims, targets.shape, strict=True))
    return Side(sizes, coords, {}, _MAPPING if space.crs_wkt else None), space.to_input(targets.columns())


def _warn(message: str) -> None:
    warnings.warn(message, RbfpipeWarning, stacklevel=2)
