"""The pandas, xarray and Dask objects that `to_grid` is given, in the forms that a run reads.

Those that stand for a file are written to one. So they pass through the same readers and checks as any other.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.sources.cf.axes import at_first_time, find_axes
from rbfpipe.sources.cf.variables import UNNAMED, Variables, dataset_of, variables_in_memory
from rbfpipe.sources.columns import fold, wanted


def with_values(data: Any, values: Sequence[str] | None) -> tuple[Any, Sequence[str]]:
    """A DataArray becomes a Dataset. Its one value needs no name, and an unnamed one takes that given."""
    if not isinstance(data, xr.DataArray):
        if values is None:
            raise InputError("must name the columns to grid. Only a DataArray needs none", "input.values")
        return data, values
    given = [values] if isinstance(values, str) else list(values or [UNNAMED])
    name = given[0] if data.name is None else str(data.name)
    if name in data.coords:
        raise InputError(f'the DataArray has the name of its coordinate "{name}". Rename it', "input.values")
    return data.to_dataset(name=name), values or [name]


def in_memory(data: Any, config: InputConfig) -> Any:
    """Of a Dask DataFrame, the columns that the job reads. Anything else stays as it is."""
    if not (hasattr(data, "npartitions") and hasattr(data, "columns")):
        return data
    names = {fold(name) for name in wanted(config)}
    columns = [name for name in data.columns if fold(str(name)) in names]
    # If a name is missing, all columns stay, so that the error can suggest one.
    return (data[columns] if len(columns) >= len(names) else data).compute()


def as_files(grid: Mapping[str, Any], columns: Sequence[Any], folder: str) -> dict[str, Any]:
    """A `grid` section with paths in place of its objects. `columns` lists what `points` may need."""
    grid = dict(grid)
    if _is_xarray(grid.get("like")):
        grid["like"] = _write(_nodes(grid["like"]), folder, "like")
    if _is_xarray(grid.get("mask")):
        grid["mask"] = _write(_variables(grid["mask"]), folder, "mask")
    if isinstance(grid.get("covariates"), Mapping):
        grid["covariates"] = {
            name: _write(_variables(own), folder, f"covariate-{number}") if _is_xarray(own) else own
            for number, (name, own) in enumerate(grid["covariates"].items(), start=1)
        }
    points = grid.get("points")
    names = {fold(str(name)) for own in columns for name in np.ravel(own)}
    if isinstance(points, pd.DataFrame):
        levels = [name for name in points.index.names if name is not None and name not in points.columns]
        table = (points.reset_index(levels) if levels else points).rename(columns=str)
        grid["points"] = os.path.join(folder, "points.parquet")
        table[[name for name in table if fold(name) in names] or slice(None)].to_parquet(
            grid["points"], index=False
        )
    elif _is_xarray(points):
        variables = _variables(points)
        kept = {name: own for name, own in variables.items() if fold(name) in names}
        grid["points"] = _write(kept or variables, folder, "points")
    return grid


def _is_xarray(given: Any) -> bool:
    return isinstance(given, xr.Dataset | xr.DataArray)


def _variables(given: Any) -> Variables:
    return variables_in_memory(dataset_of(given))


def _nodes(like: Any) -> Variables:
    """Only the coordinates and their grid mapping, since the fields may be huge."""
    data = at_first_time(_variables(like))
    try:
        axes = find_axes(data)
    except InputError as error:
        raise InputError(error.message, "grid.like") from None
    nodes = {name: data[name].to_base_variable() for name in axes.names}
    if axes.mapping:
        nodes["crs"] = xr.Variable((), 0, axes.mapping)
        nodes[axes.names[0]].attrs["grid_mapping"] = "crs"
    return nodes


def _write(variables: Variables, folder: str, name: str) -> str:
    """The encodings of the object's own file are dropped: they may not suit its present numbers, or Zarr."""
    plain = {}
    for key, variable in variables.items():
        mapping = {own: item for own, item in variable.encoding.items() if own == "grid_mapping"}
        plain[key] = xr.Variable(variable.dims, variable.values, variable.attrs | mapping)
    path = os.path.join(folder, f"{name}.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about what other programs could read
        xr.Dataset(plain).to_zarr(path, zarr_format=2, consolidated=True)
    return path
