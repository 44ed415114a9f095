"""netCDF files and Zarr stores, opened with xarray but decoded by `cf`, in float64."""

import math
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import xarray as xr

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import import_extra
from rbfpipe.sources.access import is_remote, open_binary
from rbfpipe.sources.columns import piece_rows
from rbfpipe.sources.dataset import Selection, Variables, cut, kept_attrs
from rbfpipe.sources.model import Block, Catalog, Piece, SourceFile, Survey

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
    variables: Variables
    closer: ExitStack
    readers: int = 0


_handles: dict[str, _Handle] = {}


@contextmanager
def _open(file: SourceFile, config: InputConfig) -> Iterator[Variables]:
    if file.is_store:
        options = {"storage_options": config.storage_options} if is_remote(file.url) else {}
        with xr.open_dataset(
            file.url, engine="zarr", consolidated=False, backend_kwargs=options, **UNDECODED
        ) as data:
            yield data.variables
        return
    with ExitStack() as stack:
        path = _local_copy(file, config, stack) if is_remote(file.url) else file.url
        yield stack.enter_context(_shared(path, file))


@contextmanager
def _shared(path: str, file: SourceFile) -> Iterator[Variables]:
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


def _variables(group: Any) -> dict[str, xr.Variable]:
    """The group's variables, and those of the groups inside it as ``group/name``."""
    data = xr.open_dataset(xr.backends.NetCDF4DataStore(group), **UNDECODED)
    found = {str(name): variable for name, variable in data.variables.items()}
    for path, child in group.groups.items():
        found |= {f"{path}/{name}": variable for name, variable in _variables(child).items()}
    return found


def _local_copy(file: SourceFile, config: InputConfig, stack: ExitStack) -> str:
    """The netCDF library reads only local files."""
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="rbfpipe-")), "input.nc")
    with open_binary(file, config) as source, open(path, "wb") as copy:
        shutil.copyfileobj(source, copy, 2**22)
    return path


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
        variables = {str(name): variable for name, variable in data.items() if variable.ndim}
        numeric = [name for name, variable in variables.items() if variable.dtype.kind in "fiu"]
        return Catalog(
            "zarr" if file.is_store else "netcdf",
            numeric,
            [name for name in variables if name not in numeric],
            {name: kept_attrs(variable) for name, variable in variables.items()},
            dims={name: tuple(str(d) for d, n in v.sizes.items() if n != 1) for name, v in variables.items()},
        )


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with _open(file, config) as data:
        selection = Selection(data, config, file.name)
    slabs = [selection.everything]
    if file.is_store or not is_remote(file.url):  # every piece of a remote file would download all of it
        leading = selection.variables[(config.values or config.coords)[0]]
        chunks = leading.encoding.get("preferred_chunks", {})
        slabs = list(
            cut(selection.everything, piece_rows(config), [chunks.get(d, 1) for d in selection.dims])
        )
    kind = "zarr" if file.is_store else "netcdf"
    pieces = [Piece(file, math.prod(map(len, slab)), kind, slab) for slab in slabs]
    return Survey(pieces, selection.crs, selection.attrs)


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    with _open(piece.file, config) as data:
        lock = None if piece.file.is_store else LIBRARY_LOCK
        yield from Selection(data, config, piece.file.name, lock).blocks(piece.part)
