"""Rasters that are read at given places, a window at a time: GeoTIFF, ESRI ASCII, netCDF and Zarr."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig
from rbfpipe.errors import InputError
from rbfpipe.rbf.compiled.arrays import Floats
from rbfpipe.retries import retried
from rbfpipe.sources import raster
from rbfpipe.sources.access import reading
from rbfpipe.sources.columns import Slab, fold, listing
from rbfpipe.sources.formats import detect
from rbfpipe.sources.model import SourceFile
from rbfpipe.space import cf, crs

_WINDOW = 1024  # cells along each side of the most that is read at once
_CLOSES = 1.01  # a raster goes round the Earth if the gap at its seam is at most this many cells
_HALF_A_CELL = 0.500001  # so that rounding leaves no place on the raster's very edge outside
_FOUR = np.arange(4)[:, None]


@dataclass(frozen=True, eq=False)
class Raster:
    """One band or variable. `axes` hold the cells' centres, in the coordinates that `to_axes` gives."""

    file: SourceFile
    config: InputConfig
    key: str
    band: int | tuple[str, str, str]  # or else a variable, with its dimensions of rows and of columns
    axes: tuple[Floats, Floats]  # along a row, and along a column
    crs: str | None
    units: str | None
    to_axes: Floats | None = None  # (2, 3), if the raster is rotated

    def sample(self, east: Floats, north: Floats) -> Floats:
        """At positions in the raster's CRS. NaN outside it, and in its empty cells."""
        turn = crs.turn(crs.parse(self.crs, self.key)) if self.crs and self.to_axes is None else None
        if self.to_axes is not None:
            east, north = (a * east + b * north + c for a, b, c in self.to_axes)
        across, down = _Axis.of(self.axes[0], turn), _Axis.of(self.axes[1], None)
        (columns, east), (rows, north) = across.locate(east), down.locate(north)
        inside, found = np.flatnonzero(np.isfinite(east + north)), np.full(len(east), np.nan)
        windows = (rows // _WINDOW * len(across.cells) + columns // _WINDOW)[inside]
        order = np.argsort(windows, kind="stable")
        with _failures(self.file, self.config, self.key), self._open() as read:
            for own in (
                np.split(inside[order], np.flatnonzero(np.diff(windows[order])) + 1) if len(order) else ()
            ):
                row, column = rows[own] + _FOUR, columns[own] + _FOUR
                window = _window(
                    read, down.cells[row.min() : row.max() + 1], across.cells[column.min() : column.max() + 1]
                )
                centres, within = across.centres[column], column - column.min()
                lines = [_cubic(window[one, within], centres, east[own]) for one in row - row.min()]
                found[own] = _cubic(np.array(lines), down.centres[row], north[own])
        return found

    @contextmanager
    def _open(self) -> Iterator[Callable[[Slab], NDArray]]:
        if isinstance(band := self.band, int):
            with raster.open_raster(self.file, self.config, in_windows=True) as image:
                yield lambda slab: raster.read_band(image, band, slab, [])
            return
        from rbfpipe.sources.cf import packing, reader

        def read(slab: Slab) -> NDArray:
            spans = {dim: slice(span.start, span.stop) for dim, span in zip(band[1:], slab, strict=True)}
            variable = variables[band[0]]
            with reader.LIBRARY_LOCK:
                window = variable.isel({dim: spans.get(str(dim), 0) for dim in variable.dims}).load()
            return packing.unpack(window.transpose(*spans).values, variable.attrs, [], is_raw=True)

        with reader.open_variables(self.file, self.config) as variables:
            yield read


class _Axis(NamedTuple):
    """Cells in ascending order, with two more at each end: those across the seam, or else −1 at NaN."""

    cells: NDArray
    centres: Floats
    low: float
    high: float
    turn: float | None

    @classmethod
    def of(cls, axis: Floats, turn: float | None) -> "_Axis":
        centres = axis[cells := np.argsort(axis)]
        steps = np.diff(centres)[[0, -1]]
        if turn and 0 < centres[0] + turn - centres[-1] <= _CLOSES * steps.max():
            centres = np.concatenate([centres[-2:] - turn, centres, centres[:2] + turn])
            return cls(np.pad(cells, 2, "wrap"), centres, centres[2], centres[-2], turn)
        low, high = centres[[0, -1]] + _HALF_A_CELL * steps * [-1, 1]
        return cls(
            np.pad(cells, 2, constant_values=-1), np.pad(centres, 2, constant_values=np.nan), low, high, turn
        )

    def locate(self, places: Floats) -> tuple[NDArray, Floats]:
        """The first of the four cells around each place; and the places, NaN if they are outside."""
        if self.turn:
            places = places - self.turn * np.floor((places - self.low) / self.turn)
        last = len(self.cells) - (5 if self.cells[0] < 0 else 4)
        first = np.clip(np.searchsorted(self.centres[2:-2], places), 1, last)
        return first, np.where((places >= self.low) & (places <= self.high), places, np.nan)


def _window(read: Callable[[Slab], NDArray], rows: NDArray, columns: NDArray) -> Floats:
    """These cells, with NaN for −1. Each stretch of neighbours is read at once."""

    def stretches(cells: NDArray) -> list[NDArray]:
        real = np.flatnonzero(cells >= 0)
        return np.split(real, np.flatnonzero(np.abs(np.diff(cells[real])) > 1) + 1)

    window = np.full((len(rows), len(columns)), np.nan)
    for down, across in itertools.product(stretches(rows), stretches(columns)):
        wanted = rows[down], columns[across]
        slab = tuple(range(cells.min(), cells.max() + 1) for cells in wanted)
        found = read(slab).reshape([len(span) for span in slab])
        window[np.ix_(down, across)] = found[np.ix_(*(cells - cells.min() for cells in wanted))]
    return np.where(np.isfinite(window), window, np.nan)


def _cubic(cells: Floats, centres: Floats, places: Floats) -> Floats:
    """Between the middle two of four cells, by Catmull and Rom's rule, which leaves no creases.

    It becomes a straight line toward a missing outer cell, and level toward a missing inner one.
    """
    steps = np.diff(centres, axis=0)
    share, slopes = np.clip((places - centres[1]) / steps[1], 0, 1), np.diff(cells, axis=0) / steps
    before, after = np.nan_to_num(np.diff(slopes, axis=0) / (steps[:-1] + steps[1:]))
    bend = steps[1] ** 2 * share * (1 - share) * (before + share * (after - before))
    curve = cells[1] + share * (cells[2] - cells[1]) - bend
    return np.where(np.isfinite(curve), curve, np.where(share > 0.5, cells[2], cells[1]))


@contextmanager
def _failures(file: SourceFile, config: InputConfig, key: str) -> Iterator[None]:
    try:
        with reading(file.url, config, "It must be a whole GeoTIFF, netCDF file or Zarr store.", key):
            yield
    except InputError as error:
        named = error.message if file.name in error.message else f"{file.name}: {error.message}"
        raise InputError(named, key) from None


@retried
def find_raster(file: SourceFile, name: str, storage_options: dict[str, Any], key: str) -> Raster:
    """The file's band or variable of this name, or else its only one."""
    config = InputConfig.model_construct(path=[file.url], storage_options=storage_options)
    with _failures(file, config, key):
        kind = detect(file, config)
        if kind not in ("raster", "netcdf", "zarr"):
            raise InputError(f"is a {kind} file. Give a GeoTIFF, a netCDF file or a Zarr store")
        found = (_in_image if kind == "raster" else _in_dataset)(file, config, name, key)
        for steps in map(np.diff, found.axes):
            if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
                raise InputError("needs two or more cells along each axis, with coordinates in order")
    return found


def _choose(name: str, names: Sequence[str], kind: str) -> str:
    matches = [other for other in names if fold(other) == fold(name)] or names
    if len(matches) != 1:
        offer = (
            f"It has: {listing(names)}. Call the covariate as one of them" if names else "Give another file"
        )
        raise InputError(f'has no {kind} "{name}". {offer}')
    return matches[0]


def _in_image(file: SourceFile, config: InputConfig, name: str, key: str) -> Raster:
    with raster.open_raster(file, config, in_windows=True) as image:
        bands = {own: band for own, band in raster.bands_by_name(image).items() if band > 0}
        band = 1 if image.count == 1 else bands[_choose(name, list(bands), "band")]
        affine, axes = image.transform, (np.arange(image.width) + 0.5, np.arange(image.height) + 0.5)
        known = image.crs.to_wkt(version="WKT2_2019") if image.crs else None, image.units[band - 1]
    if affine.b or affine.d:
        return Raster(file, config, key, band, axes, *known, np.reshape((~affine)[:6], (2, 3)))
    axes = affine.c + affine.a * axes[0], affine.f + affine.e * axes[1]
    return Raster(file, config, key, band, axes, *known)


def _in_dataset(file: SourceFile, config: InputConfig, name: str, key: str) -> Raster:
    import xarray

    from rbfpipe.sources.cf import reader

    with reader.open_variables(file, config) as variables, reader.LIBRARY_LOCK:
        dataset = xarray.Dataset(variables)
        coordinates, system = cf.find_grid(dataset)
        if len(coordinates) < 2 or coordinates[0].ndim > 1:
            raise InputError("needs a grid with one axis for east and one for north. Regrid it to one")
        east, north = (cf.read_coordinate(axis, system) for axis in coordinates[:2])
        dims = str(coordinates[1].dims[0]), str(coordinates[0].dims[0])
        fields = [str(own) for own, field in dataset.data_vars.items() if set(dims) <= set(field.dims)]
        variable = dataset[chosen := _choose(name, fields, "variable")]
    for dim, size in variable.sizes.items():
        if size != 1 and dim not in dims:
            raise InputError(f'"{chosen}" varies along "{dim}". Save a single map of it')
    known = system.to_wkt() if system else None, variable.attrs.get("units")
    return Raster(file, config, key, (chosen, *dims), (east, north), *known)
