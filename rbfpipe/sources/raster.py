"""GeoTIFF and ESRI ASCII rasters, as points at the centres of their cells."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError, import_extra
from rbfpipe.sources.access import filesystem, is_remote, local_path, open_binary
from rbfpipe.sources.columns import Slab, batch_rows, cut, find_columns, piece_rows
from rbfpipe.sources.model import Attrs, Block, Catalog, Cells, Column, Piece, SourceFile, Survey
from rbfpipe.space.crs import as_text, parse

AXES = {"x": -2, "y": -1}


@contextmanager
def open_raster(file: SourceFile, config: InputConfig, in_windows: bool = False) -> Iterator[Any]:
    """A remote file is copied first, unless it is a GeoTIFF that will be read `in_windows`."""
    rasterio = import_extra("rasterio", "geotiff", f"Reading {file.name}")
    with open_binary(file, config) as stream:
        is_tiff = stream.read(2) in (b"II", b"MM")
    options = {"driver": "GTiff"} if is_tiff else {"driver": "AAIGrid", "DATATYPE": "Float64"}
    with ExitStack() as stack:
        if is_tiff and in_windows and is_remote(file.url):
            options["opener"], path = filesystem(file.url, config)
        else:
            path = stack.enter_context(local_path(file, config))
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            raster = rasterio.open(path, **options)
        with raster:
            if raster.transform.is_identity:
                raise InputError(
                    f"{file.name} does not say where its cells lie. Georeference it, as gdalwarp does.",
                    "input.path",
                )
            yield raster


def bands_by_name(raster: Any) -> dict[str, int]:
    """Each name's band, or its axis. A band's first name is the best."""
    found = dict(AXES)
    for band, text in enumerate(raster.descriptions, 1):
        is_palette = raster.colorinterp[band - 1].name == "palette"
        for name in (text, "class" * is_palette, "z" * (raster.count == 1), f"band{band}"):
            if name:
                found.setdefault(name, band)
    return found


def _attrs(raster: Any, bands: dict[str, int]) -> Attrs:
    return {
        name: {"units": raster.units[band - 1]}
        for name, band in bands.items()
        if band > 0 and raster.units[band - 1]
    }


def _find(raster: Any, file: SourceFile, config: InputConfig) -> dict[str, int]:
    columns = bands_by_name(raster)
    return {
        name: [*columns.values()][k] for name, k in find_columns(config, list(columns), file.name).items()
    }


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with open_raster(file, config) as raster:
        columns, (left, bottom, right, top), transform = (
            bands_by_name(raster),
            raster.bounds,
            raster.transform,
        )
        bounds = [sorted([left, right]), sorted([bottom, top])]
        cells = None if transform.b or transform.d else Cells([abs(transform.a), abs(transform.e)], bounds)
        first_names = {band: name for name, band in reversed(columns.items())}
        names = [first_names[band] for band in sorted(first_names)]
        return Catalog("raster", names, [], _attrs(raster, columns), position=list(AXES), cells=cells)


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with open_raster(file, config) as raster:
        bands, slabs = _find(raster, file, config), [(range(raster.height), range(raster.width))]
        if raster.driver == "GTiff" and not is_remote(file.url):  # else each piece would read all before it
            slabs = list(cut(slabs[0], piece_rows(config), raster.block_shapes[0]))  # type: ignore[arg-type]
        is_own = [bands.get(name) for name in config.coords[:2]] == list(AXES.values())
        crs = as_text(parse(raster.crs.to_wkt(), "input.path")) if raster.crs and is_own else None
        return Survey(
            [Piece(file, len(rows) * len(columns), "raster", (rows, columns)) for rows, columns in slabs],
            crs,
            _attrs(raster, bands),
        )


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    with open_raster(piece.file, config) as raster:
        bands = _find(raster, piece.file, config)
        for slab in cut(piece.part, batch_rows(config), raster.block_shapes[0]):

            def locate(cell: int, slab: Slab = slab) -> str:
                row, column = divmod(cell, len(slab[1]))
                return f"{piece.file.name}, row {slab[0][row] + 1}, cell {slab[1][column] + 1}"

            yield Block(
                {
                    name: read_band(raster, band, slab, config.missing_numbers(name))
                    for name, band in bands.items()
                },
                locate,
            )


def read_band(raster: Any, band: int, slab: Slab, codes: list[float]) -> Column:
    if band in AXES.values():
        across, down, start = np.reshape(raster.transform[:6], (2, 3))[band]
        return np.add.outer(
            down * (np.array(slab[0]) + 0.5), across * (np.array(slab[1]) + 0.5) + start
        ).ravel()
    window = tuple((span.start, span.stop) for span in slab)
    cells = raster.read(band, window=window, masked=True).ravel()
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    if (scale, offset) == (1, 0):
        return np.where(np.ma.getmaskarray(cells), np.nan, cells.data)
    missing = np.ma.getmaskarray(cells) | np.isin(cells.data, codes)
    return np.where(missing, np.nan, cells.data.astype(np.float64) * scale + offset)
