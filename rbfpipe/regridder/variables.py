"""Regrids the variables of an xarray Dataset, and carries over all that is not horizontal."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rbfpipe.errors import InputError, RbfpipeWarning
from rbfpipe.regridder.layout import Side
from rbfpipe.regridder.places import decoded
from rbfpipe.regridder.slices import Slices
from rbfpipe.sources.cf.mappings import is_mapping
from rbfpipe.sources.cf.variables import VALID_RANGE_ATTRS

# These describe the source's mesh, or its numbers.
_STALE_ATTRS = {
    *("coordinates", "grid_mapping", "cell_measures", "mesh", "location", "actual_range"),
    *("CDI_grid_type", "number_of_grid_in_reference", *VALID_RANGE_ATTRS),
}
_SAME_POSITION = 1e-6  # of a coordinate's largest number: a few roundings to float32


def regrid_dataset(data: xr.Dataset, source: Side, target: Side, slices: Slices) -> xr.Dataset:
    _check_source(data, source)
    horizontal = set(source.sizes)
    of_mesh: set[Any] = {*source.coords}
    for variable in data.variables.values():
        if not horizontal.isdisjoint(variable.dims):
            of_mesh.add(variable.attrs.get("bounds", variable.encoding.get("bounds")))

    variables: dict[Any, xr.Variable] = {}
    coords: dict[Any, xr.Variable] = {}
    left_out, count = [], 0
    for name, variable in data.variables.items():
        if name in of_mesh or (not variable.ndim and is_mapping(variable.attrs)):
            continue
        if horizontal.isdisjoint(variable.dims):
            (coords if name in data.coords else variables)[name] = variable
        elif name in data.coords:
            continue
        elif horizontal <= set(variable.dims) and variable.dtype.kind in "fiub":
            variables[name] = _regrid_variable(variable, source, target, slices)
            count += 1
        else:
            left_out.append(f'"{name}"')
    if not count:
        raise InputError(
            f"has no variable of real numbers with the source's dimensions, {_listed(source.sizes)}. "
            f"Its own are {_listed(data.sizes)}",
            "data",
        )
    others = {dim for name in (*variables, *coords) for dim in data[name].dims} - horizontal
    if taken := (others | {*variables, *coords}) & {*target.sizes, *target.coords}:
        raise InputError(f'"{min(map(str, taken))}" is also a name in the target. Rename one of them', "data")
    if left_out:
        message = f"{', '.join(left_out)} left out: only real numbers at every source point can be regridded"
        warnings.warn(message, RbfpipeWarning, stacklevel=3)
    own = {name: variable.copy() for name, variable in target.coords.items()}
    bounds = {name: variable.copy() for name, variable in target.bounds.items()}
    return xr.Dataset(variables | bounds, coords | own, data.attrs)


def _check_source(data: xr.Dataset, source: Side) -> None:
    """Values in another order than the source's would give a wrong map that looks right."""
    for dim, size in source.sizes.items():
        if data.sizes.get(dim, size) != size:
            raise InputError(f'"{dim}" has length {data.sizes[dim]}, and in the source {size}', "data")
    for name, expected in source.coords.items():
        if name not in data.variables:
            continue
        found = decoded(data.variables[name])  # it may be repeated at each time, but must not move
        slack = _SAME_POSITION * np.nanmax(np.abs(expected.values))
        if not set(found.dims) >= set(expected.dims) or not np.allclose(
            found.transpose(..., *expected.dims).values, expected.values, rtol=0, atol=slack, equal_nan=True
        ):
            raise InputError(
                f'"{name}" differs from the source\'s. Make a Regridder for these positions, in this order',
                "data",
            )


def _regrid_variable(variable: xr.Variable, source: Side, target: Side, slices: Slices) -> xr.Variable:
    others = [dim for dim in variable.dims if dim not in source.sizes]
    variable = decoded(variable).transpose(*others, *source.sizes)
    shape = tuple(target.sizes.values())
    if variable.chunks is None:
        results = _regrid_block(variable.values, slices, len(others), shape)
    else:
        whole_slices = variable.chunk(dict.fromkeys(source.sizes, -1))
        results = _regrid_lazily(whole_slices.data, slices, len(others), shape)
    attrs = {key: item for key, item in variable.attrs.items() if key not in _STALE_ATTRS}
    # In the encoding, xarray writes it to a file without also listing the mapping as a coordinate.
    encoding = {"grid_mapping": target.mapping} if target.mapping else {}
    return xr.Variable([*others, *target.sizes], results, attrs, encoding)


def _result_type(dtype: np.dtype[Any]) -> type:
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def _regrid_block(block: NDArray[Any], slices: Slices, leading: int, shape: tuple[int, ...]) -> NDArray[Any]:
    """The axes after the `leading` ones are the source's, and become those of `shape`."""
    outer = block.shape[:leading]
    values: NDArray[Any] = np.ascontiguousarray(block, _result_type(block.dtype)).reshape(
        math.prod(outer), len(slices.points)
    )
    return slices(values).reshape(*outer, *shape)


def _regrid_lazily(array: Any, slices: Slices, leading: int, shape: tuple[int, ...]) -> Any:
    import dask
    import dask.array

    # As a task of their own, the weights are neither hashed nor sent to a worker more than once.
    shared = dask.delayed(slices, name=slices.name, traverse=False)
    new_axes = dict(enumerate(shape, start=array.ndim))
    return dask.array.blockwise(
        _regrid_block,
        (*range(leading), *new_axes),
        *(array, tuple(range(array.ndim))),
        *(shared, None),
        leading=leading,
        shape=shape,
        token="regrid",
        new_axes=new_axes,
        concatenate=True,
        meta=np.empty((0,) * (leading + len(shape)), _result_type(array.dtype)),
    )


def _listed(sizes: Any) -> str:
    return "(" + ", ".join(f"{dim}: {size}" for dim, size in sizes.items()) + ")"
