"""Files that a job takes as grids and not as points: `grid.like`, the covariates' rasters and a mask.

They go to the readers of the input, `raster` and `cf.grid`, each of which has `read_nodes` and `find_band`.
A file that states no CRS is taken to be in `assumed_crs`, so its axes are brought to the unit of that.
"""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.retries import retried
from rbfpipe.sources.access import reading
from rbfpipe.sources.band import Band
from rbfpipe.sources.files import file_behind
from rbfpipe.sources.formats import detect
from rbfpipe.sources.model import SourceFile
from rbfpipe.space import Like

_READERS = {"raster": "raster", "netcdf": "cf.grid", "zarr": "cf.grid"}
_FORMATS = "GeoTIFF, ESRI ASCII grid, netCDF file or Zarr store"


def access_only(path: str, source: InputConfig) -> InputConfig:
    """The settings for reading another file than the input. It shares only the input's credentials."""
    return InputConfig.model_construct(path=[path], storage_options=source.storage_options)


@contextmanager
def naming(file: SourceFile, config: InputConfig, key: str) -> Iterator[None]:
    """Give whatever goes wrong the name of the file, and the config key that names it."""
    try:
        with reading(file.url, config, f"It must be a whole {_FORMATS}.", key):
            yield
    except InputError as error:
        named = error.message if file.name in error.message else f"{file.name}: {error.message}"
        raise InputError(named, key) from None


def read_like(path: str, source: InputConfig, assumed_crs: str | None) -> Like:
    """The grid that `grid.like` names, with its 1-D axes ascending. `source` is the job's input."""
    config = access_only(path, source)
    return _read_like(file_behind(path, config, "grid.like"), config, assumed_crs)


@retried
def _read_like(file: SourceFile, config: InputConfig, assumed_crs: str | None) -> Like:
    with naming(file, config, "grid.like"):
        reader = _reader(file, config, "For a table of positions, use grid.points")
        like: Like = reader.read_nodes(file, config, assumed_crs)
        if like.sheet_dims:
            east, north, *_ = like.arrays.values()
            if not np.isfinite(east + north).any():
                raise InputError("has no node with a position")
        arrays = {name: _ascending(name, own) if own.ndim == 1 else own for name, own in like.arrays.items()}
    return replace(like, arrays=arrays)


@retried
def is_grid(file: SourceFile, source: InputConfig, key: str) -> bool:
    """Whether the file is in one of the formats that hold grids."""
    config = access_only(file.url, source)
    with naming(file, config, key):
        return detect(file, config) in _READERS


@retried
def find_band(
    file: SourceFile, config: InputConfig, name: str, assumed_crs: str | None, key: str, may_vary: bool
) -> Band:
    """The file's band or variable of this name, or else its only one. With `may_vary`, it may have times."""
    with naming(file, config, key):
        reader = _reader(file, config, "Give one of those")
        band: Band = reader.find_band(file, config, name, assumed_crs, may_vary)
        if not all(len(axis) > 1 and _is_in_order(axis) for axis in band.axes):
            raise InputError("needs two or more cells along each axis, with coordinates in order")
    return band


def _reader(file: SourceFile, config: InputConfig, remedy: str) -> ModuleType:
    kind = detect(file, config)
    if kind not in _READERS:
        raise InputError(f"is not a {_FORMATS}. {remedy}")
    return importlib.import_module(f"rbfpipe.sources.{_READERS[kind]}")


def _is_in_order(axis: Floats) -> bool:
    steps = np.diff(axis)
    return bool((steps > 0).all() or (steps < 0).all())


def _ascending(name: str, axis: Floats) -> Floats:
    if not axis.size or not np.isfinite(axis).all():
        raise InputError(f'the axis "{name}" is empty or has missing entries')
    if not _is_in_order(axis):
        raise InputError(f'the axis "{name}" neither rises nor falls throughout')
    return np.sort(axis)
