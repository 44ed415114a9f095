"""Where the values of an xarray object lie: its east and north coordinates, and their CRS."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, suggest
from rbfpipe.init.source.roles import GEOGRAPHIC, named
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.cf import reference
from rbfpipe.sources.cf.axes import at_first_time, fields_on, find_axes
from rbfpipe.sources.cf.mappings import is_mapping
from rbfpipe.sources.cf.marks import EAST, NORTH, evidence, is_called_rotated
from rbfpipe.sources.cf.selection import kept_attrs
from rbfpipe.sources.cf.variables import UNNAMED, Variables, dataset_of, variables_in_memory
from rbfpipe.sources.units import convert_units

_ENCODING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


class Places(NamedTuple):
    east: str
    north: str
    variables: dict[str, xr.Variable]  # those two, as the object has them
    sizes: dict[Any, int]  # of the horizontal dimensions
    columns: list[Floats]  # east and north in the CRS's unit, in C order of those dimensions
    crs: str | None
    mapping: dict[str, xr.Variable]  # the grid mapping that states the CRS, if there is one


def as_dataset(given: Any, argument: str) -> xr.Dataset:
    if not isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError(f"must be an xarray Dataset or DataArray, not {type(given).__name__}", argument)
    return dataset_of(given)


def decoded(variable: xr.Variable) -> xr.Variable:
    """With NaN for its fill value, and unpacked, in case its file was opened without decoding."""
    if _ENCODING.isdisjoint(variable.attrs):
        return variable
    alone = xr.Dataset({UNNAMED: variable.to_base_variable()})
    return xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False).variables[
        UNNAMED
    ]


def find_places(dataset: xr.Dataset, argument: str, names: Sequence[str] | None, crs: str | None) -> Places:
    """`names` and `crs` overrule what the dataset says."""
    data = at_first_time(variables_in_memory(dataset))
    pair = _checked(names, data) if names is not None else _find_pair(data, argument)
    variables = {name: decoded(data[name]).to_base_variable().compute() for name in pair}
    east, north = variables.values()
    sizes = {**north.sizes, **east.sizes}
    if not sizes or not math.prod(sizes.values()):
        raise InputError(f'"{pair[0]}" and "{pair[1]}" must hold a list or a grid of positions', argument)

    mapping = None
    attrs = {name: kept_attrs(variable) for name, variable in variables.items()}
    if crs is None:
        owners = fields_on(pair, data) or pair[:1]
        mapping = next(filter(None, (reference.grid_mapping(owner, pair, data) for owner in owners)), None)
        crs, units = reference.locate({name: data[name].attrs for name in pair}, mapping, f"the {argument}")
        attrs = {name: own | ({"units": units} if units else {}) for name, own in attrs.items()}
    if crs is None and _are_named_as_degrees(variables):
        _refuse_unmarked_radians(variables, argument)
        crs = "EPSG:4326"
    factors = convert_units(InputConfig.model_construct(coords=pair), attrs, crs)
    columns = [
        variable.set_dims(sizes).values.astype(np.float64).ravel() * factors.get(name, 1.0)
        for name, variable in variables.items()
    ]
    mappings = {
        name: variable
        for name, variable in data.items()
        if mapping and is_mapping(variable.attrs) and variable.attrs is mapping
    }
    return Places(pair[0], pair[1], variables, sizes, columns, crs, mappings)


def _checked(names: Sequence[str], data: Variables) -> list[str]:
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise InputError('must be two names, east first, such as ["lon", "lat"]', "coords")
    for name in names:
        if name not in data:
            raise InputError(f'the source has no variable "{name}".{suggest(str(name), data)}', "coords")
        if data[name].dtype.kind not in "fiu":
            raise InputError(f'"{name}" must hold numbers', "coords")
    return list(names)


def _find_pair(data: Variables, argument: str) -> list[str]:
    """Of the grid's coordinates and any lists of positions, the pair that most variables lie on."""
    edges = {variable.attrs.get("bounds") for variable in data.values()}
    numeric = [
        name for name, own in data.items() if own.ndim and own.dtype.kind in "fiu" and name not in edges
    ]
    easts, norths = (
        [name for name in numeric if evidence(name, data[name].attrs, marks) or named(pattern, [name])]
        for marks, pattern in zip((EAST, NORTH), GEOGRAPHIC, strict=True)
    )
    pairs = [
        [east, north]
        for east, north in itertools.product(easts, norths)
        if east != north and data[east].dims == data[north].dims
    ]
    with suppress(InputError):  # it is no grid
        axes = find_axes(data).names[:2]
        # One list's longitudes and another's latitudes look like a grid's axes, but no variable has both.
        if len(axes) == 2 and axes[0] in easts and axes[1] in norths and (not pairs or fields_on(axes, data)):
            return axes

    def rank(pair: list[str]) -> tuple[int, int, int]:
        marked = sum(
            evidence(name, data[name].attrs, marks) for name, marks in zip(pair, (EAST, NORTH), strict=True)
        )
        in_degrees = sum(bool(named(pattern, [name])) for name, pattern in zip(pair, GEOGRAPHIC, strict=True))
        return len(fields_on(pair, data)), marked + in_degrees, -len("".join(pair))

    remedy = "Name them with coords=[east, north]" if argument == "source" else 'Name them "lon" and "lat"'
    if not pairs:
        raise InputError(
            f"has no variables that are marked as longitude and latitude, or as x and y. {remedy}. "
            "If a mesh has a file of its own, give that",
            argument,
        )
    best, *others = sorted(pairs, key=rank, reverse=True)
    if others and rank(others[0]) == rank(best):
        raise InputError(f"has both {best} and {others[0]} as positions. {remedy}", argument)
    return best


def _are_named_as_degrees(variables: Variables) -> bool:
    return all(
        named(pattern, [name]) and not is_called_rotated(name, variable.attrs)
        for (name, variable), pattern in zip(variables.items(), GEOGRAPHIC, strict=True)
    )


def _refuse_unmarked_radians(variables: Variables, argument: str) -> None:
    """As degrees, a globe in radians would be a patch of sea near 0° E, 0° N."""
    east, north = variables.values()
    is_globe = math.pi < east.max() - east.min() <= math.tau and 1.5 < north.max() - north.min() <= math.pi
    if is_globe and abs(east).max() <= math.tau and abs(north).max() < 1.571 and "units" not in east.attrs:
        raise InputError(
            f'{" and ".join(variables)} have no units, and look like radians. Set their attrs["units"] to '
            '"radians", or else to "degrees"',
            argument,
        )
