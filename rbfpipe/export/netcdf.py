"""Writing a dataset as netCDF-4."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.errors import InputError, RunError, import_extra
from rbfpipe.export.blocks import chunk_shape, read_blocks
from rbfpipe.store.format.metadata import TIME_ATTRS

if TYPE_CHECKING:
    import xarray

# Most netCDF tools know no nanoseconds, so times take the coarsest of these units that is exact.
TIME_UNITS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
_ZARR_ONLY_ATTRS = ("_CRS", "rbfpipe_manifest")
# Chunks are written whole and once, so HDF5's cache, tens of megabytes per variable, would only take memory.
_CHUNK_CACHE_BYTES = 1


def write_netcdf(dataset: "xarray.Dataset", names: Sequence[str], path: str, final_path: str) -> None:
    """Write the named variables and their coordinates to `path`. Messages name `final_path`."""
    netcdf = import_extra("netCDF4", "netcdf", "Export to netCDF")
    subset = dataset[list(names)]
    try:
        with netcdf.Dataset(path, "w") as file:
            _set_attrs(file, dataset.attrs)
            for dim, size in subset.sizes.items():
                file.createDimension(dim, size)
            for name in [*subset.coords, *names]:
                _copy_variable(file, str(name), subset.variables[name])
    except RuntimeError as error:
        raise RunError(f"cannot write {final_path}: {error}. Check that the disk has room.") from error


def _copy_variable(file: Any, name: str, variable: "xarray.Variable") -> None:
    if variable.dtype.kind == "M":
        variable = _encode_times(variable)
    is_axis = variable.dims == (name,)
    target = file.createVariable(
        name,
        variable.dtype.name,
        variable.dims,
        compression="zlib" if variable.ndim else None,
        complevel=1,
        chunksizes=chunk_shape(variable) or None,
        fill_value=np.nan if variable.dtype.kind == "f" and not is_axis else None,
        chunk_cache=_CHUNK_CACHE_BYTES if variable.ndim else None,
    )
    target.set_auto_maskandscale(False)
    links = {key: variable.encoding.get(key) for key in ("coordinates", "grid_mapping")}
    _set_attrs(target, {key: value for key, value in links.items() if value} | variable.attrs)
    for region, block in read_blocks(name, variable):
        target[region or ...] = block


def _encode_times(variable: "xarray.Variable") -> "xarray.Variable":
    import xarray

    times = variable.values.astype("datetime64[ns]").astype(np.int64)
    unit = next(unit for unit, size in TIME_UNITS.items() if not np.any(times % size))
    attrs = variable.attrs | {"units": f"{unit} since 1970-01-01", "calendar": TIME_ATTRS["calendar"]}
    return xarray.Variable(variable.dims, times // TIME_UNITS[unit], attrs)


def _set_attrs(target: Any, attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        if key in _ZARR_ONLY_ATTRS:
            continue
        try:
            target.setncattr(key, _attr_value(value))
        except AttributeError as error:
            raise InputError(
                f"netCDF cannot hold an attribute named {key!r} ({error}). Rename it in output.attrs."
            ) from error


def _attr_value(value: Any) -> Any:
    """Text and numbers as they are; whatever netCDF has no type for, as JSON."""
    items = value if isinstance(value, list) else [value]
    numeric = bool(items) and all(
        type(item) is float or (type(item) is int and abs(item) < 2**63) for item in items
    )
    return value if numeric or isinstance(value, str) else json.dumps(value, default=str)
