"""Reading the nodes and the CRS of a grid to copy."""

import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, PassingError, import_extra
from rbfpipe.retries import passing_cause
from rbfpipe.space import cf
from rbfpipe.space.limits import MOST_COORDINATES

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF_MAGIC = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")


@dataclass(frozen=True, eq=False)
class Like:
    """A grid to copy."""

    # Coordinates by the file's names: east, north, then further axes. 1-D ones ascend.
    arrays: dict[str, np.ndarray]
    crs: str | None = None
    sheet_dims: tuple[str, str] | None = None  # the dimensions of east and north, if they are 2-D


def read_like(path: str, storage_options: Mapping[str, Any] | None = None) -> Like:
    """The grid of a Zarr store, a netCDF file or a GeoTIFF."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's data, of which none is read
            return _read(path, dict(storage_options or {}) if "://" in path else {})
    except InputError as error:
        problem = error.message
    except Exception as error:  # each library and file system has failures of its own
        if cause := passing_cause(error):
            raise PassingError(redact(f"cannot read {path}: {cause}. Run again"), "grid.like") from None
        problem = f"cannot be read as a grid ({type(error).__name__}: {error})"
        problem = "no such file or Zarr store" if isinstance(error, FileNotFoundError) else problem
    raise InputError(f"{redact(path)}: {redact(problem)}", "grid.like")


def _read(path: str, options: dict[str, Any]) -> Like:
    import fsspec

    if "://" not in path:
        return _read_zarr(path, {}) if Path(path).is_dir() else _read_file(Path(path))
    files, name = fsspec.url_to_fs(path, **options)
    if name.rstrip("/").endswith(".zarr") or not _is_file(files, name):
        return _read_zarr(path, options)
    with tempfile.TemporaryDirectory() as folder:  # netCDF and GDAL cannot use fsspec's credentials
        copy = Path(folder, "like")
        files.get_file(name, str(copy))
        return _read_file(copy)


def _is_file(files: Any, name: str) -> bool:
    """fsspec's `isfile` would take a server's failure for a no."""
    try:
        return files.info(name)["type"] == "file"
    except FileNotFoundError as error:
        if passing_cause(error):
            raise
        return False


def _read_zarr(path: str, options: dict[str, Any]) -> Like:
    return _read_dataset(path, engine="zarr", storage_options=options or None)


def _read_file(path: Path) -> Like:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in _TIFF_MAGIC:
        return _read_geotiff(path)
    if magic in _NETCDF_MAGIC:
        import_extra("netCDF4", "netcdf", "Reading netCDF")
        return _read_dataset(str(path), engine="netcdf4")
    raise InputError("is not Zarr, netCDF or GeoTIFF. For a table of positions, use grid.points")


def _read_dataset(path: str, **options: Any) -> Like:
    import xarray

    with xarray.open_dataset(path, decode_times=False, decode_timedelta=False, **options) as dataset:
        variables, crs = cf.find_grid(dataset)
        _check_count(max(variable.size for variable in variables))
        arrays = {str(variable.name): cf.read_coordinate(variable, crs) for variable in variables}
    rows, columns = (str(dim) for dim in (variables[0].dims[0], variables[0].dims[-1]))
    return _assemble(
        arrays, crs.to_wkt() if crs else None, (rows, columns) if variables[0].ndim == 2 else None
    )


def _read_geotiff(path: Path) -> Like:
    rasterio = import_extra("rasterio", "geotiff", "Reading GeoTIFF")
    with rasterio.open(path, driver="GTiff") as image:
        affine, (height, width) = image.transform, image.shape
        crs = image.crs.to_wkt(version="WKT2_2019") if image.crs else None
    if affine.is_identity and crs is None:
        raise InputError("is a plain TIFF, with no georeferencing to copy")
    rotated = bool(affine.b or affine.d)
    _check_count(height * width if rotated else max(height, width))
    column, row = np.arange(width) + 0.5, np.arange(height) + 0.5
    x, y = affine.c + affine.a * column, affine.f + affine.e * row
    if rotated:
        x, y = x + affine.b * row[:, None], y[:, None] + affine.d * column
    return _assemble({"x": x, "y": y}, crs, ("row", "column") if rotated else None)


def _check_count(count: int) -> None:
    if count > MOST_COORDINATES:
        raise InputError(f"has a coordinate with {count:,} entries. The limit is {MOST_COORDINATES:,}")


def _assemble(arrays: dict[str, np.ndarray], crs: str | None, sheet_dims: tuple[str, str] | None) -> Like:
    if sheet_dims and not np.isfinite(sum(list(arrays.values())[:2])).any():
        raise InputError("has no node with a position")
    ordered = {name: _ascending(name, array) if array.ndim == 1 else array for name, array in arrays.items()}
    return Like(ordered, crs, sheet_dims)


def _ascending(name: str, axis: np.ndarray) -> np.ndarray:
    if not axis.size or not np.isfinite(axis).all():
        raise InputError(f'the axis "{name}" is empty or has missing entries')
    axis = axis[::-1].copy() if axis[0] > axis[-1] else axis
    if not (np.diff(axis) > 0).all():
        raise InputError(f'the axis "{name}" neither rises nor falls throughout')
    return axis
