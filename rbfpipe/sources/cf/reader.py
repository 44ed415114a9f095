"""netCDF files and Zarr stores, opened with xarray but decoded here, in float64."""

import math
import os
import re
import threading
import urllib.parse
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.access import is_remote, is_web, local_path, reading, split_query
from rbfpipe.sources.cf.catalog import catalog_of
from rbfpipe.sources.cf.provenance import lasting_attrs
from rbfpipe.sources.cf.selection import Selection
from rbfpipe.sources.cf.variables import FileVariables, Variables, dimension_sizes, stored_variables
from rbfpipe.sources.columns import cut, piece_rows
from rbfpipe.sources.files import mesh_file
from rbfpipe.sources.frames import may_have_frames
from rbfpipe.sources.model import Block, Catalog, Piece, SourceFile, Survey

_FRAMES_FACTOR = 4  # on the rows of a piece, since a row of a frame is only its values

LIBRARY_LOCK = threading.RLock()  # the netCDF and HDF5 libraries crash when two threads are inside them
UNDECODED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "cache": False,
}


@dataclass
class _Handle:
    variables: FileVariables
    closer: ExitStack
    readers: int = 0


_handles: dict[str, _Handle] = {}


@contextmanager
def _open(file: SourceFile, config: InputConfig) -> Iterator[FileVariables]:
    with ExitStack() as stack:
        data = stack.enter_context(open_variables(file, config))
        if mesh := mesh_file(config):
            with reading(mesh.url, config, "It must be a netCDF file or a Zarr store.", "input.mesh"):
                data = _on_mesh(data, stack.enter_context(open_variables(mesh, config)), file, config)
        yield data


def _on_mesh(data: FileVariables, mesh: Variables, file: SourceFile, config: InputConfig) -> FileVariables:
    """The file's variables and the mesh's others. A dimension is known by its name, or else by its length."""
    sizes = dimension_sizes(data)
    joined = {}
    for name, variable in mesh.items():
        joined[name], dims = variable.copy(deep=False), []
        for dim, size in variable.sizes.items():
            if sizes.get(dim, size) != size and name not in data and name in config.coords:
                raise InputError(
                    f'"{dim}" has {size:,} places in the mesh, but {sizes[dim]:,} in {file.name}. '
                    "Give the mesh that this file belongs to.",
                    "input.mesh",
                )
            alike = [other for other in sizes if sizes[other] == size and other not in variable.dims]
            dims.append(alike[0] if dim not in sizes and len(alike) == 1 and variable.ndim == 1 else dim)
        joined[name].dims = dims
    return FileVariables(joined | data, data.attrs)


@contextmanager
def open_variables(file: SourceFile, config: InputConfig) -> Iterator[FileVariables]:
    if file.is_store:
        with _open_store(file, config) as data:
            yield stored_variables(data)
        return
    with local_path(file, config) as path, _shared(path, file) as variables:
        yield variables


def _open_store(file: SourceFile, config: InputConfig) -> xr.Dataset:
    """Consolidated metadata may be out of date. It is used only on the web, where arrays cannot be listed."""
    url, query = split_query(file.url)
    storage = dict(config.storage_options)
    if query:  # it must follow the path of each chunk
        storage["params"] = urllib.parse.parse_qsl(query.removeprefix("?"), keep_blank_values=True)
    options = {"storage_options": storage} if is_remote(url) else {}
    try:
        return xr.open_dataset(
            url, engine="zarr", consolidated=is_web(url), backend_kwargs=options, **UNDECODED
        )
    except (KeyError, ValueError) as error:
        if not is_web(url) or not re.search(r"consolidated|\.zmetadata", str(error), re.IGNORECASE):
            raise
        raise InputError(
            f"{file.name} is a Zarr store with no consolidated metadata, so a web server cannot say which "
            "arrays it has. Add that with zarr.consolidate_metadata, or download the store.",
            "input.path",
        ) from None


@contextmanager
def _shared(path: str, file: SourceFile) -> Iterator[FileVariables]:
    """One handle for all who read a file: with two, closing either can crash the netCDF library."""
    netcdf4 = import_extra("netCDF4", "netcdf", f"Reading {file.name}")
    with LIBRARY_LOCK:
        if path not in _handles:
            with ExitStack() as stack:
                root = stack.enter_context(netcdf4.Dataset(path))
                if root.data_model.startswith("NETCDF3") and os.path.getsize(path) < _classic_size(root):
                    raise EOFError("it is shorter than its header says")  # the library would read zeros
                _handles[path] = _Handle(_variables(root), stack.pop_all())
        handle = _handles[path]
        handle.readers += 1
    try:
        yield handle.variables
    finally:
        with LIBRARY_LOCK:
            handle.readers -= 1
            if handle.readers == 0:
                _handles.pop(path).closer.close()


def _variables(group: Any) -> FileVariables:
    """The group's variables, and those of the groups inside it as ``group/name``."""
    data = xr.open_dataset(xr.backends.NetCDF4DataStore(group), **UNDECODED)
    found = stored_variables(data)
    for path, child in group.groups.items():
        found.update({f"{path}/{name}": variable for name, variable in _variables(child).items()})
    return found


def _classic_size(root: Any) -> int:
    """The bytes that a classic file needs at least, from the format's specification."""

    def padded(size: int) -> int:
        return -(-size // 4) * 4

    def attribute_bytes(owner: Any) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        return sum(
            12 + padded(len(name)) + padded(getattr(v, "nbytes", None) or len(v))
            for name, v in values.items()
        )

    size = 32 + sum(8 + padded(len(name)) for name in root.dimensions) + attribute_bytes(root)
    for name, variable in root.variables.items():
        size += 28 + padded(len(name)) + 4 * variable.ndim + attribute_bytes(variable)
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with _open(file, config) as data:
        return catalog_of(data, config.format)


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with _open(file, config) as data:
        selection = Selection(data, config, file.name, _lock(file, config))
        timings, attrs = [selection.timing()], lasting_attrs(data.attrs)
        slice_axes = selection.slice_axes()
    slabs = selection.slabs
    if file.is_store or not is_remote(file.url):  # every piece of a remote file would download all of it
        leading = selection.variables[(config.values or config.parts(config.coords))[0]]
        chunks = leading.encoding.get("preferred_chunks", {})
        sizes = [chunks.get(dim, 1) for dim in selection.dims]
        rows = piece_rows(config) * (
            _FRAMES_FACTOR if may_have_frames(config) and selection.has_frames() else 1
        )
        slabs = [part for slab in slabs for part in cut(slab, rows, sizes)]
    pieces = [Piece(file, math.prod(map(len, slab)), config.format, slab) for slab in slabs]
    short_names = {name: name.rpartition("/")[2] for name in selection.names}
    return Survey(
        pieces,
        selection.crs,
        selection.attrs,
        short_names=short_names,
        slice_axes=slice_axes,
        timings=timings,
        global_attrs=attrs,
    )


def faces(file: SourceFile, config: InputConfig) -> Floats | None:
    with _open(file, config) as data:
        return Selection(data, config, file.name, LIBRARY_LOCK).faces()


def blocks(piece: Piece, config: InputConfig, as_frames: bool = False) -> Iterator[Block]:
    with _open(piece.file, config) as data:
        selection = Selection(data, config, piece.file.name, _lock(piece.file, config))
        yield from selection.blocks(piece.part, as_frames)


def _lock(file: SourceFile, config: InputConfig) -> AbstractContextManager | None:
    return None if file.is_store and not config.mesh else LIBRARY_LOCK
