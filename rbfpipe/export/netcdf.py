"""Writing a dataset as netCDF-4."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfpipe.errors import InputError, RunError, import_extra
from rbfpipe.export.blocks import Blocks, read_whole
from rbfpipe.export.conventions import file_attrs, is_bounds, variable_attrs
from rbfpipe.sources.cf.timing import is_time, times_of
from rbfpipe.store.format.chunks import Region
from rbfpipe.store.format.stored import chunk_shape

if TYPE_CHECKING:
    import xarray

# Chunks are written whole and once, so HDF5's cache, tens of megabytes per variable, would only take memory.
_CHUNK_CACHE_BYTES = 1


def write_netcdf(blocks: Blocks, path: str, final_path: str) -> None:
    """Write the variables and their coordinates to `path`. Messages name `final_path`."""
    netcdf = import_extra("netCDF4", "netcdf", "Export to netCDF")
    subset = _with_coordinates(blocks.dataset, blocks.names)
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
    is_complete = variable.dims == (name,) or is_bounds(dataset, name)  # CF allows these no fill value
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
        fill_value=np.nan if variable.dtype.kind == "f" and not is_complete else None,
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


def _with_coordinates(dataset: "xarray.Dataset", names: Sequence[str]) -> "xarray.Dataset":
    """These variables, with their coordinates and the bounds of those. Times are numbers again."""
    subset = dataset[list(names)]
    for name, coordinate in list(subset.coords.items()):
        own = {name: coordinate.variable.copy(deep=False)}
        bounds = own[name].attrs.pop("bounds", None)
        # CDO takes the bounds of a projection's axes for degrees, and then cannot remap the grid.
        is_projected = str(coordinate.attrs.get("standard_name")).startswith("projection_")
        if bounds in dataset.variables and not is_projected:
            own[name].attrs["bounds"] = bounds
            own[bounds] = dataset.variables[bounds]
        if is_time(coordinate.variable):
            own = dict(zip(own, _encode_times(*own.values()), strict=True))
        subset = subset.assign_coords(own)
    return subset


def _encode_times(axis: "xarray.Variable", *bounds: "xarray.Variable") -> list["xarray.Variable"]:
    """In seconds, since GMT and CDO misread any finer unit. Bounds take the units of their axis."""
    import xarray

    calendar, times = times_of(axis)
    arrays = [times, *(times_of(variable)[1] for variable in bounds)]
    has_fractions = any((array % calendar.second).any() for array in arrays)
    # A near start leaves a float's digits for the fractions.
    start = int(times.min()) // calendar.day * calendar.day if has_fractions else 0

    def in_seconds(array: np.ndarray) -> np.ndarray:
        if not has_fractions:
            return array // calendar.second
        elapsed = array - start
        seconds = elapsed / calendar.second
        # xarray rounds down when it reads, which would lose a nanosecond wherever the float is too small.
        return np.where(seconds * calendar.second < elapsed, np.nextafter(seconds, np.inf), seconds)

    attrs = axis.attrs | {"units": f"seconds since {calendar.show(start)}", "calendar": calendar.name}
    return [
        xarray.Variable(variable.dims, in_seconds(array), attrs if variable is axis else {})
        for variable, array in zip((axis, *bounds), arrays, strict=True)
    ]


def _set_attrs(target: Any, attrs: Mapping[str, Any]) -> None:
    for key, value in attrs.items():
        try:
            target.setncattr(key, value)
        except AttributeError as error:
            raise InputError(
                f"netCDF cannot hold an attribute named {key!r} ({error}). Rename it in output.attrs."
            ) from error
