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

_NANOSECONDS = 10**9  # in a second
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
                    target[region or ...] = block.astype(object) if target.dtype is str else block
    except RuntimeError as error:
        raise RunError(f"cannot write {final_path}: {error}. Check that the disk has room.") from error


def _create_variable(file: Any, dataset: "xarray.Dataset", name: str) -> Any:
    variable = dataset.variables[name]
    is_axis = variable.dims == (name,)
    if variable.dtype.kind in "OTU":  # the labels of slices
        target = file.createVariable(name, str, variable.dims)
        _set_attrs(target, variable.attrs)
        return target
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
    """In seconds, since GMT and CDO misread any finer unit."""
    import xarray

    times = variable.values.astype("datetime64[ns]")
    start = np.datetime64("1970-01-01")
    seconds, fractions = np.divmod(times.astype(np.int64), _NANOSECONDS)
    if fractions.any():
        start = times.min().astype("datetime64[D]")  # a near start leaves a float's digits for the fractions
        elapsed = (times - start).astype(np.int64)
        seconds = elapsed / _NANOSECONDS
        # xarray rounds down when it reads, which would lose a nanosecond wherever the float is too small.
        seconds = np.where(seconds * _NANOSECONDS < elapsed, np.nextafter(seconds, np.inf), seconds)
    attrs = variable.attrs | {"units": f"seconds since {start}", "calendar": TIME_ATTRS["calendar"]}
    return xarray.Variable(variable.dims, seconds, attrs)


def _set_attrs(target: Any, attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        try:
            target.setncattr(key, value)
        except AttributeError as error:
            raise InputError(
                f"netCDF cannot hold an attribute named {key!r} ({error}). Rename it in output.attrs."
            ) from error
