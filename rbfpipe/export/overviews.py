"""A GeoTIFF's overviews. GDAL's own would treat all bands alike, and would visit every empty tile."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rbfpipe.export.blocks import Progress
from rbfpipe.rbf.kernels import NEAREST

if TYPE_CHECKING:
    import xarray

Tiles = set[tuple[int, int]]  # the row and column of each
Span = tuple[float, float]  # of pixels along one axis


def tiles_over(rows: Span, columns: Span, side: int) -> Tiles:
    down, across = (range(int(start // side), math.ceil(stop / side)) for start, stop in (rows, columns))
    return set(itertools.product(down, across))


def can_be_averaged(dataset: "xarray.Dataset", name: str) -> bool:
    """Not so for angles, where 359° and 1° would give 180°, nor for classes, where two would give a third."""
    summary = json.loads(dataset.attrs.get("rbfpipe_summary", "{}"))
    columns = {summary.get("renamed", {}).get(column, column): column for column in summary.get("values", {})}
    method = {}
    if name in columns:  # and not a layer
        method = summary["method"].get("per_value", {}).get(columns[name], summary["method"])
    is_class = method.get("kernel") == NEAREST or "flag_values" in dataset[name].attrs
    return not is_class and method.get("transform") != "angle"


def write_overviews(
    path: str, profile: dict[str, Any], tiles: Tiles, averaged: Sequence[bool], progress: Progress
) -> None:
    """Halve a raster until it is one tile. Only `tiles` hold data, and `averaged` has a flag for each band.

    Each level goes beside the one before, with ".ovr" added to its name, which is where GDAL looks for it.
    """
    import rasterio

    side, height, width = profile["blockxsize"], profile["height"], profile["width"]
    levels = max(math.ceil(math.log2(max(height, width) / side)), 0)
    for level in range(levels):
        progress("shrink", level, levels)
        height, width = math.ceil(height / 2), math.ceil(width / 2)
        with (
            rasterio.open(path, OVERVIEW_LEVEL="NONE") as fine,
            rasterio.open(f"{path}.ovr", "w", **profile | {"height": height, "width": width}) as coarse,
        ):
            tiles = _shrink(fine, coarse, tiles, averaged)
        path += ".ovr"
    if levels:
        progress("shrink", levels, levels)


def _shrink(fine: Any, coarse: Any, fine_tiles: Tiles, averaged: Sequence[bool]) -> Tiles:
    """Fill the tiles of the coarse raster that lie over those of the fine one, and return them."""
    from rasterio.enums import Resampling
    from rasterio.windows import Window

    bands: dict[Resampling, list[int]] = {}
    for band, is_averaged in enumerate(averaged, 1):
        bands.setdefault(Resampling.average if is_averaged else Resampling.nearest, []).append(band)

    def scaled(window: Window, source: Any, target: Any) -> tuple[Span, Span]:
        """The same ground in the pixels of another level, where its edges need not be whole numbers."""
        (top, bottom), (left, right) = window.toranges()
        rows = top * target.height / source.height, bottom * target.height / source.height
        return rows, (left * target.width / source.width, right * target.width / source.width)

    tiles: Tiles = set()
    for tile in fine_tiles:
        tiles |= tiles_over(*scaled(fine.block_window(1, *tile), fine, coarse), coarse.block_shapes[0][0])
    for tile in sorted(tiles):
        window = coarse.block_window(1, *tile)
        under = Window.from_slices(*scaled(window, coarse, fine))
        for resampling, indexes in bands.items():
            shape = len(indexes), window.height, window.width
            pixels = fine.read(indexes, window=under, out_shape=shape, resampling=resampling)
            coarse.write(pixels, indexes, window=window)
    return tiles
