"""Writing a dataset as netCDF-4."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.errors import InputError, RunError, import_extra
from rbfpipe.export.blocks import Blocks, read_whole
from rbfpipe.export.conventions import file_attrs, variable_attrs
from rbfpipe.store.format.chunks import Region
from rbfpipe.store.format.metadata import TIME_ATTRS
from rbfpipe.store.format.stored import chunk_shape

if TYPE_CHECKING:
    import xarray

# Most netCDF tools know no nanoseconds, so times take the coarsest of these units that is exact.
TIME_UNITS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
# Chunks are written whole and once, so HDF5's cache, tens of megabytes per variable, would only take memory.
_CHUNK_CACHE_BYTES = 1


def write_netcdf(blocks: Blocks, path: str, final_path: str) -> None:
    """Write the variables and their coordinates to `path`. Messages name `final_path`."""
    netcdf = import_extra("netCDF4", "netcdf", "Export to netCDF")
    subset = blocks.dataset[list(blocks.names)]
    times = {
        name: _encode_times(own.variable) for name, own in subset.coords.items() if own.dtype.kind == "M"
    }
    subset = subset.assign_coords(times)
    try:
        with netcdf.Dataset(path, "w") as file:
            _set_attrs(file, file_attrs(subset))
            for dim, size in subset.sizes.items():
                file.createDimension(dim, size)
            # The values come first, because GMT takes the first variable with two dimensions for the grid.
            for name in blocks.names:
                target = _create_variable(file, subset, name)
                _write_values(target, blocks.read(name))
            for name in map(str, subset.coords):
                target = _create_variable(file, subset, name)
                for region, block in read_whole(name, subset.variables[name]):
                    target[region or ...] = block
    except RuntimeError as error:
        raise RunError(f"cannot write {final_path}: {error}. Check that the disk has room.") from error


def _create_variable(file: Any, dataset: "xarray.Dataset", name: str) -> Any:
    variable = dataset.variables[name]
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
    _set_attrs(target, variable_attrs(dataset, name))
    return target


def _write_values(target: Any, blocks: Iterable[tuple[Region, np.ndarray]]) -> None:
    """Write the blocks and note their range, which GMT would otherwise report as 0 to 0."""
    ends = []
    for region, block in blocks:
        target[region] = block
        ends += [np.nanmin(block), np.nanmax(block)]
    if ends:
        target.setncattr("actual_range", np.array([min(ends), max(ends)], target.dtype))


def _encode_times(variable: "xarray.Variable") -> "xarray.Variable":
    import xarray

    times = variable.values.astype("datetime64[ns]").astype(np.int64)
    unit = next(unit for unit, size in TIME_UNITS.items() if not np.any(times % size))
    attrs = variable.attrs | {"units": f"{unit} since 1970-01-01", "calendar": TIME_ATTRS["calendar"]}
    return xarray.Variable(variable.dims, times // TIME_UNITS[unit], attrs)


def _set_attrs(target: Any, attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        try:
            target.setncattr(key, value)
        except AttributeError as error:
            raise InputError(
                f"netCDF cannot hold an attribute named {key!r} ({error}). Rename it in output.attrs."
            ) from error
