"""Exporting a store to one file. `export` checks the request, and `netcdf` or `geotiff` writes it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rbfpipe.errors import InputError, RunError, suggest
from rbfpipe.export.blocks import Blocks, Progress
from rbfpipe.export.geotiff import write_geotiff
from rbfpipe.export.netcdf import write_netcdf
from rbfpipe.store.files.disk import Disk, flush, partial_path
from rbfpipe.store.files.failures import local_failures, shown
from rbfpipe.store.files.folder import Folder
from rbfpipe.store.files.paths import resolve
from rbfpipe.store.format.published import open_dataset, read_root_attrs

if TYPE_CHECKING:
    import xarray

WRITERS = {".nc": write_netcdf, ".nc4": write_netcdf, ".tif": write_geotiff, ".tiff": write_geotiff}


def export(
    store_url: str | os.PathLike[str],
    path: str | os.PathLike[str],
    variables: Sequence[str] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress = lambda stage, done, total: None,
) -> None:
    """Write a store, or some of its variables, to a local file in the format that its ending names.

    The grid is streamed in blocks, and the file appears whole or not at all.
    """
    store = Folder(store_url, storage_options)
    write = WRITERS.get(Path(path).suffix.lower())
    if write is None:
        raise InputError(
            f"cannot tell the format of {shown(os.fspath(path))}. Use .nc for netCDF or .tif for GeoTIFF."
        )
    target = _checked_target(os.fspath(path), store, overwrite)
    version = read_root_attrs(store)
    dataset = open_dataset(store.url, storage_options)
    blocks = Blocks(store, dataset, _chosen(dataset, variables, store), progress)
    workshop = partial_path(target)
    try:
        with local_failures("write", target):
            os.makedirs(workshop)
            draft = os.path.join(workshop, "draft")
            write(blocks, draft, target)
            if repr(read_root_attrs(store)) != repr(version):  # as text, because NaN is unequal to itself
                raise RunError(f"{store} was replaced while it was being exported. Export it again.")
            flush(draft)
            os.replace(draft, target)
    finally:
        if os.path.isdir(workshop):
            Disk().remove(workshop)


def _checked_target(path: str, store: Folder, overwrite: bool) -> str:
    target = resolve(path)
    if "://" in target:
        raise InputError(f"cannot export to {shown(target)}. Export to a local file, and upload that.")
    if target.startswith(resolve(store.url) + "/"):
        raise InputError(f"{path} is inside the store {store}. Choose a path outside it.")
    if os.path.isdir(target):
        raise InputError(f"{path} is a folder. Name a file.")
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    return target


def _chosen(dataset: "xarray.Dataset", variables: Sequence[str] | None, store: Folder) -> list[str]:
    # The consolidated metadata has no order of its own, so sort: each value comes before its layers.
    present = sorted(str(name) for name, variable in dataset.data_vars.items() if variable.ndim)
    if not present:
        raise InputError(f"{store} holds no variables. Check the path.")
    for name in variables or ():
        if name not in present:
            raise InputError(
                f'no variable "{name}" in {store}; it has {", ".join(present)}.{suggest(name, present)}'
            )
    return list(dict.fromkeys(variables or present))
