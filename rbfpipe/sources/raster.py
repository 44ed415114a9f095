"""GeoTIFF and ESRI ASCII rasters: as points at the centres of their cells, and as grids."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.sources.access import is_remote
from rbfpipe.sources.band import Band, ReadWindow, choose_band
from rbfpipe.sources.columns import Slab, batch_rows, cut, find_columns, fold, piece_rows
from rbfpipe.sources.model import Attrs, Block, Catalog, Cells, Column, Piece, SourceFile, Survey
from rbfpipe.sources.raster_files import open_raster
from rbfpipe.space.crs import as_text, parse
from rbfpipe.space.like import Like, check_coordinate_size

AXES = {"x": -2, "y": -1}


def catalog(file: SourceFile, config: InputConfig) -> Catalog:
    with open_raster(file, config) as raster:
        left, bottom, right, top = raster.bounds
        bounds = [sorted([left, right]), sorted([bottom, top])]
        spacing = [abs(raster.transform.a), abs(raster.transform.e)]
        cells = None if _is_rotated(raster) else Cells(spacing, bounds)
        names = [*AXES, *_data_bands(raster)]
        attrs = _attrs(raster, _bands_by_name(raster))
        return Catalog("raster", names, [], attrs, position=list(AXES), cells=cells)


def inspect(file: SourceFile, config: InputConfig) -> Survey:
    with open_raster(file, config) as raster:
        bands, slabs = _find(raster, file, config), [_everything(raster)]
        if raster.driver == "GTiff" and not is_remote(file.url):  # else each piece would read all before it
            slabs = list(cut(slabs[0], piece_rows(config), raster.block_shapes[0]))
        is_own = [bands.get(name) for name in config.coords[:2]] == list(AXES.values())
        return Survey(
            [Piece(file, len(rows) * len(columns), "raster", (rows, columns)) for rows, columns in slabs],
            _crs(raster) if is_own else None,
            _attrs(raster, bands),
        )


def blocks(piece: Piece, config: InputConfig) -> Iterator[Block]:
    with open_raster(piece.file, config) as raster:
        bands = _find(raster, piece.file, config)
        for slab in cut(piece.part, batch_rows(config), raster.block_shapes[0]):

            def locate(cell: int, slab: Slab = slab) -> str:
                row, column = divmod(cell, len(slab[1]))
                return f"{piece.file.name}, row {slab[0][row] + 1}, cell {slab[1][column] + 1}"

            columns = {
                name: _column(raster, band, slab, config.missing_numbers(name))
                for name, band in bands.items()
            }
            yield Block(columns, locate)


def read_nodes(file: SourceFile, config: InputConfig, assumed_crs: str | None) -> Like:
    """A raster's axes have no units of their own, so `assumed_crs` changes nothing."""
    with open_raster(file, config) as raster:
        if not _is_rotated(raster):
            return Like(dict(zip(AXES, _axes(raster), strict=True)), _crs(raster))
        check_coordinate_size(raster.height * raster.width)
        sheets = {name: _centres(raster, axis, _everything(raster)) for name, axis in AXES.items()}
        return Like(sheets, _crs(raster), ("row", "column"))


def find_band(
    file: SourceFile, config: InputConfig, name: str, assumed_crs: str | None, may_vary: bool
) -> Band:
    """Bands have no times, so `may_vary` changes nothing."""
    with open_raster(file, config, in_windows=True) as raster:
        named = {own: band for own, band in _bands_by_name(raster).items() if fold(own) == fold(name)}
        bands = {own: band for own, band in named.items() if band > 0} or _data_bands(raster)
        open_band = partial(_open_band, file, config, bands[choose_band(name, list(bands), "band")])
        if not _is_rotated(raster):
            return Band(open_band, _axes(raster), _crs(raster))
        in_cells = np.arange(raster.width) + 0.5, np.arange(raster.height) + 0.5
        return Band(open_band, in_cells, _crs(raster), np.reshape((~raster.transform)[:6], (2, 3)))


@contextmanager
def _open_band(file: SourceFile, config: InputConfig, band: int) -> Iterator[ReadWindow]:
    with open_raster(file, config, in_windows=True) as raster:
        yield partial(_cells, raster, band, codes=[])


def _alpha_bands(raster: Any) -> list[int]:
    alpha = [band for band, role in enumerate(raster.colorinterp, 1) if role.name == "alpha"]
    return alpha if len(alpha) < raster.count else []


def _bands_by_name(raster: Any) -> dict[str, int]:
    """Each name's band, or its axis. A band's first name is the best."""
    found, alpha = dict(AXES), _alpha_bands(raster)
    for band, description in enumerate(raster.descriptions, 1):
        names = [description] if description else []
        if raster.colorinterp[band - 1].name == "palette":
            names.append("class")
        if raster.count - len(alpha) == 1 and band not in alpha:
            names.append("z")
        for name in (*names, f"band{band}"):
            found.setdefault(name, band)
    return found


def _data_bands(raster: Any) -> dict[str, int]:
    """The bands that are not masks, each under its best name."""
    best = {band: name for name, band in reversed(_bands_by_name(raster).items())}
    alpha = _alpha_bands(raster)
    return {best[band]: band for band in sorted(best) if band > 0 and band not in alpha}


def _find(raster: Any, file: SourceFile, config: InputConfig) -> dict[str, int]:
    columns = _bands_by_name(raster)
    bands = list(columns.values())
    return {name: bands[k] for name, k in find_columns(config, list(columns), file.name).items()}


def _attrs(raster: Any, bands: dict[str, int]) -> Attrs:
    return {
        name: {"units": raster.units[band - 1]}
        for name, band in bands.items()
        if band > 0 and raster.units[band - 1]
    }


def _crs(raster: Any) -> str | None:
    return as_text(parse(raster.crs.to_wkt(version="WKT2_2019"), "input.path")) if raster.crs else None


def _is_rotated(raster: Any) -> bool:
    return bool(raster.transform.b or raster.transform.d)


def _everything(raster: Any) -> Slab:
    return range(raster.height), range(raster.width)


def _axes(raster: Any) -> tuple[Floats, Floats]:
    """East along the first row, and north along the first column."""
    check_coordinate_size(max(raster.shape))
    rows, columns = _everything(raster)
    east = _centres(raster, AXES["x"], (rows[:1], columns))
    north = _centres(raster, AXES["y"], (rows, columns[:1]))
    return east.ravel(), north.ravel()


def _column(raster: Any, band: int, slab: Slab, codes: list[float]) -> Column:
    return (
        _centres(raster, band, slab) if band in AXES.values() else _cells(raster, band, slab, codes)
    ).ravel()


def _centres(raster: Any, axis: int, slab: Slab) -> Floats:
    across, down, start = np.reshape(raster.transform[:6], (2, 3))[axis]
    rows, columns = (np.arange(span.start, span.stop) + 0.5 for span in slab)
    return np.add.outer(down * rows, across * columns + start)


def _cells(raster: Any, band: int, slab: Slab, codes: list[float]) -> NDArray:
    """The values in a window, with NaN for the missing. `codes` are further stored numbers that mean that."""
    window = tuple((span.start, span.stop) for span in slab)
    cells = raster.read(band, window=window, masked=True)
    stored, missing = cells.data, np.ma.getmaskarray(cells)
    # GDAL heeds only the first there is of a mask, a no-data value and an alpha band. It also passes over
    # the alpha band unless there are two or four bands, of unsigned integers with 8 or 16 bits.
    if (nodata := raster.nodatavals[band - 1]) is not None:
        with np.errstate(over="ignore"):
            missing |= stored == nodata
    for alpha in set(_alpha_bands(raster)) - {band}:
        missing |= ~(raster.read(alpha, window=window) > 0)
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    if (scale, offset) == (1, 0):
        return np.where(missing, np.nan, stored)
    return np.where(missing | np.isin(stored, codes), np.nan, stored.astype(np.float64) * scale + offset)
