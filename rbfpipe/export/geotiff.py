"""Writing a dataset as a Cloud-Optimised GeoTIFF."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rbfpipe.errors import InputError, RunError, import_extra
from rbfpipe.export.blocks import Blocks
from rbfpipe.export.overviews import Tiles, can_be_averaged, tiles_over, write_overviews
from rbfpipe.sources.cf.timing import is_time, times_of

if TYPE_CHECKING:
    import xarray

# GDAL holds one TIFF tile of every band at once. The side shrinks with the band count to keep that near
# TILE_BYTES, and MOST_BANDS keeps it to a few times that at the smallest side.
TILE_SIDES = (512, 256, 128)
TILE_BYTES = 32 * 2**20
MOST_BANDS = 4096
# GDAL's own default is a twentieth of the machine's memory.
GDAL_CACHE_BYTES = 64 * 2**20
# How far, in steps, a node may lie from its place on an even axis. Axes once kept as float32 need this much.
UNEVENNESS = 0.01
COG_OPTIONS = {
    "compress": "deflate",
    "level": 1,
    "predictor": "yes",
    "overviews": "force_use_existing",
    "bigtiff": "if_safer",
}
# Some readers fail on a TIFF that leaves out its empty tiles, so we do that only below this stored share.
SPARSE_SHARE = 0.25
_NEEDS_ROOM = "Check that the disk has room for the uncompressed grid."


class Axis(NamedTuple):
    """An evenly spaced axis."""

    lowest: float
    step: float
    size: int
    ascends: bool


def write_geotiff(blocks: Blocks, path: str, final_path: str) -> None:
    """Write one north-up band per variable, time and level to `path`. Messages name `final_path`."""
    rasterio = import_extra("rasterio", "geotiff", "Export to GeoTIFF")
    from rasterio._err import CPLE_BaseError
    from rasterio.shutil import copy

    dataset, names = blocks.dataset, blocks.names
    north, east = _raster_axes(dataset, names)
    profile = _profile(dataset, names, north, east)
    options = COG_OPTIONS | {
        "blocksize": profile["blockxsize"],
        "sparse_ok": blocks.stored_share < SPARSE_SHARE,
    }
    averaged = [
        can_be_averaged(dataset, name) for name in names for _ in np.ndindex(dataset[name].shape[:-2])
    ]
    # GDAL makes a COG only as a copy of a finished raster.
    plain = f"{path}.plain"
    try:
        with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES, GDAL_PAM_ENABLED=False):
            with rasterio.open(plain, "w", **profile) as raster:
                written, tiles = _write_bands(raster, blocks, north, east)
            with rasterio.open(plain) as raster:
                if profile["crs"] and not raster.crs:
                    raise _cannot_hold("this store's CRS")
            write_overviews(plain, profile, tiles, averaged, blocks.progress)
            with rasterio.open(plain) as raster:
                blocks.progress("pack", 0, 1)
                copy(raster, path, "COG", **options)
                blocks.progress("pack", 1, 1)
            # A write that fails while GDAL empties its cache raises nothing, and would read as a gap.
            found = 0
            with rasterio.open(path) as raster:
                for done, tile in enumerate(sorted(tiles), 1):
                    found += _checksum(raster.read(window=raster.block_window(1, *tile)))
                    blocks.progress("check", done, len(tiles))
    except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
        raise RunError(f"cannot write {final_path}: {error}. {_NEEDS_ROOM}") from error
    if found != written:
        raise RunError(f"cannot write {final_path}: some pixels did not reach the disk. {_NEEDS_ROOM}")


def _checksum(pixels: np.ndarray) -> int:
    """A sum over the bits of the pixels that are not NaN, which is the same however they are grouped."""
    words = pixels[~np.isnan(pixels)].view(np.uint32)
    return int(words.sum(dtype=np.uint64)) + len(words)


def _cannot_hold(what: str) -> InputError:
    return InputError(f"a GeoTIFF cannot hold {what}. Export to netCDF (.nc) instead.")


def _raster_axes(dataset: "xarray.Dataset", names: Sequence[str]) -> tuple[Axis, Axis]:
    dims = dataset[names[0]].dims[-2:]
    if len(dims) < 2 or (dims[0] in dataset.coords and is_time(dataset.variables[dims[0]])):
        raise _cannot_hold(f'values along "{dims[-1]}" alone; it needs a grid with two axes')
    if any(dataset[name].dims[-2:] != dims for name in names):
        raise _cannot_hold("variables on different grids")
    return _axis(dataset, str(dims[0])), _axis(dataset, str(dims[1]))


def _axis(dataset: "xarray.Dataset", dim: str) -> Axis:
    if dim not in dataset.coords:
        raise _cannot_hold(f'a curvilinear grid ("{dim}" has no coordinate of its own)')
    nodes = dataset[dim].values.astype(np.float64)
    if len(nodes) < 2:
        raise _cannot_hold(f'an axis with one node ("{dim}"), which has no pixel size')
    even, step = np.linspace(nodes[0], nodes[-1], len(nodes), retstep=True)
    if not np.abs(nodes - even).max() < UNEVENNESS * abs(step):
        raise _cannot_hold(f'an unevenly spaced axis ("{dim}")')
    return Axis(float(nodes.min()), float(abs(step)), len(nodes), bool(step > 0))


def _profile(dataset: "xarray.Dataset", names: Sequence[str], north: Axis, east: Axis) -> dict[str, Any]:
    from rasterio.transform import Affine

    count = sum(math.prod(dataset[name].shape[:-2]) for name in names)
    if count > MOST_BANDS:
        raise InputError(
            f"this GeoTIFF would have {count:,} bands, and the limit is {MOST_BANDS:,}. "
            "Export fewer variables, or to netCDF (.nc)."
        )
    dtype = np.result_type(np.float32, *(dataset[name].dtype for name in names))
    side = next((s for s in TILE_SIDES if s * s * count * dtype.itemsize <= TILE_BYTES), TILE_SIDES[-1])
    mapping = dataset.variables.get(dataset[names[0]].attrs.get("grid_mapping"))
    # Each node is the centre of its pixel.
    left, top = east.lowest - east.step / 2, north.lowest + north.step * (north.size - 0.5)
    return {
        "driver": "GTiff",
        "width": east.size,
        "height": north.size,
        "count": count,
        "dtype": dtype.name,
        "nodata": np.nan,
        "crs": None if mapping is None else mapping.attrs.get("crs_wkt"),
        "transform": Affine(east.step, 0, left, 0, -north.step, top),
        "tiled": True,
        "blockxsize": side,
        "blockysize": side,
        "interleave": "band",
        "sparse_ok": True,
        "bigtiff": "if_safer",
        "photometric": "minisblack",
    }


def _write_bands(raster: Any, blocks: Blocks, north: Axis, east: Axis) -> tuple[int, Tiles]:
    """Write the pixels and the bands' labels. Returns the pixels' checksum, and the tiles that they touch."""
    dataset, names = blocks.dataset, blocks.names
    first, checksum, side = 1, 0, raster.block_shapes[0][0]
    tiles: Tiles = set()
    for name in names:
        variable = dataset.variables[name]
        bands = first + np.arange(math.prod(variable.shape[:-2])).reshape(variable.shape[:-2])
        first += bands.size
        for band, description in enumerate(_descriptions(dataset, name), int(bands.min())):
            raster.set_band_description(band, description)
            raster.set_band_unit(band, str(variable.attrs.get("units", "")))
        for region, block in blocks.read(name):
            rows, row_order = _placed(region[-2], north.size, flip=north.ascends)
            columns, column_order = _placed(region[-1], east.size, flip=not east.ascends)
            pixels = block.reshape(-1, *block.shape[-2:])[:, ::row_order, ::column_order]
            indexes = np.ravel(bands[region[:-2]]).tolist()
            pixels = pixels.astype(raster.dtypes[0])
            raster.write(pixels, indexes, window=(rows, columns))
            checksum += _checksum(pixels)
            tiles |= tiles_over(rows, columns, side)
    return checksum, tiles


def _placed(part: slice, size: int, flip: bool) -> tuple[tuple[int, int], int]:
    """The pixels that a slice of an axis covers, and the stride that puts its values in their order."""
    return ((size - part.stop, size - part.start), -1) if flip else ((part.start, part.stop), 1)


def _descriptions(dataset: "xarray.Dataset", name: str) -> list[str]:
    """For each band of a variable, text such as ``temp time=2011-07-01 depth=50``."""
    labels = [
        [f"{dim}={label}" for label in _labels(dataset[dim].variable)] for dim in dataset[name].dims[:-2]
    ]
    return [" ".join(words) for words in itertools.product([name], *labels)]


def _labels(axis: "xarray.Variable") -> list[str]:
    values = axis.values
    if values.dtype.kind == "O" and is_time(axis):
        calendar, times = times_of(axis)
        return [calendar.show(time) for time in times]
    if values.dtype.kind in "OTU":
        return list(map(str, values))
    if values.dtype.kind != "M":
        return [f"{value:.12g}" for value in values]
    unit = next((unit for unit in ("D", "s") if np.all(values.astype(f"M8[{unit}]") == values)), "ns")
    return [str(value) for value in values.astype(f"M8[{unit}]")]
