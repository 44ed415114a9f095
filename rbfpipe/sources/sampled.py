"""Rasters that are read at given places, a window at a time."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from rbfpipe.config.schema import InputConfig
from rbfpipe.rbf.compiled.arrays import Floats, Ints
from rbfpipe.sources.band import Band, ReadWindow
from rbfpipe.sources.grids import access_only, find_band, naming
from rbfpipe.sources.model import SourceFile
from rbfpipe.space import crs

NO_MAP = -1
_WINDOW = 1024  # cells along each side of the most that is read at once
_CLOSES = 1.01  # a raster goes round the Earth if the gap at its seam is at most this many cells
_HALF_A_CELL = 0.500001  # so that rounding leaves no place on the raster's very edge outside
_FOUR = np.arange(4)[:, None]


@dataclass(frozen=True, eq=False)
class Raster:
    """A band or variable, with the file and the config key that messages name."""

    file: SourceFile
    config: InputConfig
    key: str
    band: Band
    crs: str | None  # as WKT
    turn: float | None  # the full circle, if its rows run along longitudes

    def sample(self, east: Floats, north: Floats, maps: Ints | int = 0) -> Floats:
        """Interpolated at positions in the raster's CRS. NaN outside it, and in its empty cells.

        If it has several maps, `maps` is the number of each position's. One with `NO_MAP` is NaN.
        """
        return self._at(east, north, maps, _cubic)

    def nearest(self, east: Floats, north: Floats) -> Floats:
        """Likewise, but the value of the cell in which each position lies."""
        return self._at(east, north, 0, _nearest)

    def digests(self, maps: Iterable[int]) -> dict[int, str]:
        """For each of these maps, a digest of its cells and of where they lie."""
        across, down = self.band.axes
        place, size = repr((across.tolist(), down.tolist(), self.crs)), max(_WINDOW**2 // len(across), 1)
        found = {}
        with naming(self.file, self.config, self.key), self.band.open() as read:
            for number in maps:
                digest, read_map = xxhash.xxh3_64(place.encode()), self._of_map(read, number)
                for start in range(0, len(down), size):
                    digest.update(
                        read_map((range(len(down))[start : start + size], range(len(across)))).tobytes()
                    )
                found[number] = digest.hexdigest()
        return found

    def _of_map(self, read: ReadWindow, number: int) -> ReadWindow:
        return (lambda window: read((range(number, number + 1), *window))) if self.band.times else read

    def _at(
        self,
        east: Floats,
        north: Floats,
        maps: Ints | int,
        between: Callable[[Floats, Floats, Floats], Floats],
    ) -> Floats:
        band, maps = self.band, np.broadcast_to(maps, len(east))
        if band.to_axes is not None:
            east, north = (a * east + b * north + c for a, b, c in band.to_axes)
        across, down = _Axis.of(band.axes[0], self.turn), _Axis.of(band.axes[1], None)
        (columns, east), (rows, north) = across.locate(east), down.locate(north)
        inside, found = (
            np.flatnonzero(np.isfinite(east + north) & (maps != NO_MAP)),
            np.full(len(east), np.nan),
        )
        windows = ((maps * len(down.cells) + rows // _WINDOW) * len(across.cells) + columns // _WINDOW)[
            inside
        ]
        order = np.argsort(windows, kind="stable")
        with naming(self.file, self.config, self.key), band.open() as read:
            for own in (
                np.split(inside[order], np.flatnonzero(np.diff(windows[order])) + 1) if len(order) else ()
            ):
                row, column = rows[own] + _FOUR, columns[own] + _FOUR
                window = _window(
                    self._of_map(read, int(maps[own[0]])),
                    down.cells[row.min() : row.max() + 1],
                    across.cells[column.min() : column.max() + 1],
                )
                centres, within = across.centres[column], column - column.min()
                lines = [between(window[one, within], centres, east[own]) for one in row - row.min()]
                found[own] = between(np.array(lines), down.centres[row], north[own])
        return found


def find_raster(
    file: SourceFile, name: str, source: InputConfig, input_crs: str | None, key: str, may_vary: bool = False
) -> Raster:
    """The file's band or variable of this name, or else its only one. With no CRS, it is in the input's.

    With `may_vary`, it may have a map for each of some times.
    """
    config = access_only(file.url, source)
    band = find_band(file, config, name, input_crs, key, may_vary)
    text = band.crs or input_crs
    system = crs.parse(text, key) if text else None
    turn = crs.turn(system) if system and band.to_axes is None else None
    return Raster(file, config, key, band, system.to_wkt() if system and band.crs else None, turn)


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


def _window(read: ReadWindow, rows: NDArray, columns: NDArray) -> Floats:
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


def _nearest(cells: Floats, centres: Floats, places: Floats) -> Floats:
    """The nearer of the middle two of four cells."""
    return np.where(places > (centres[1] + centres[2]) / 2, cells[2], cells[1])
