"""Lines and polygons, as the outlines of barriers and as a mask. Edges are straight in their own CRS."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from rbfpipe.errors import InputError
from rbfpipe.space import crs
from rbfpipe.space.space import Space
from rbfpipe.space.sphere import FARTHEST_LONGITUDE, POLE, POLE_SLACK, TURN

MOST_VERTICES = 5_000_000
_POINT, _POLYGON, _FIRST_COLLECTION = 0, 3, 4  # Shapely's numbers for them
_PIECES, _LONGEST_DEGREES = 1000, 0.25  # an edge that will bend is cut to this share of the extent, and this
_SEAM = 1e-6  # degrees

Warn = Callable[[str], None]


def simple_parts(shapes: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The single lines and polygons, and the number of the feature that each belongs to."""
    parts, features = shapes, np.arange(1, len(shapes) + 1)
    while (shapely.get_type_id(parts) >= _FIRST_COLLECTION).any():
        parts, owners = shapely.get_parts(parts, return_index=True)
        features = features[owners]
    kept = (shapely.get_type_id(parts) > _POINT) & (shapely.length(parts) != 0)
    vertices, owners = shapely.get_coordinates(parts := parts[kept], return_index=True)
    if not 0 < len(vertices) <= MOST_VERTICES:
        many = f"{len(vertices):,} vertices, and the limit is {MOST_VERTICES:,}. Clip or simplify it"
        raise InputError(f"{source} has {many if len(vertices) else 'no line or polygon. Give some'}")
    if not (is_finite := np.isfinite(vertices).all(axis=1)).all():
        feature = features[kept][owners[is_finite.argmin()]]
        raise InputError(
            f"{source}, feature {feature}: a coordinate is not a finite number. Remove that vertex"
        )
    return parts, features[kept]


class Outlines(NamedTuple):
    """Lines, one after another."""

    vertices: np.ndarray  # (n, 2)
    numbers: np.ndarray  # of each one's line

    @classmethod
    def of(cls, parts: np.ndarray) -> "Outlines":
        is_polygon = shapely.get_type_id(parts) == _POLYGON
        lines = np.concatenate([parts[~is_polygon], shapely.get_rings(parts[is_polygon])])
        return cls(*shapely.get_coordinates(lines, return_index=True))

    def without(self, edges: np.ndarray) -> "Outlines":
        """Less the flagged edges, each of which joins a vertex to the next."""
        numbers = np.cumsum(np.append(False, edges | (np.diff(self.numbers) != 0)))
        kept = np.bincount(numbers)[numbers] > 1
        return Outlines(self.vertices[kept], numbers[kept])


class Shapes(NamedTuple):
    source: str
    key: str
    parts: np.ndarray
    features: np.ndarray
    crs: str | None  # None for the input's
    is_geojson: bool

    def placed(self, space: Space, warn: Warn) -> "Shapes":
        """With their CRS settled."""
        (west, south, east, north), system = shapely.total_bounds(self.parts), self.crs
        are_degrees = max(-west, east) <= FARTHEST_LONGITUDE and max(-south, north) <= POLE + POLE_SLACK
        if system is None and self.is_geojson and space.crs_wkt and not space.input_turn:
            system = "EPSG:4326" if are_degrees else None
            if not are_degrees:
                warn(
                    f"{self.source} states no CRS and is not in degrees, so it is taken to be in the input's"
                )
        if system:
            space.check_crs_of(self.source, system := crs.parse(system, self.key).to_wkt(), self.key, warn)
        shapes = self._replace(crs=(system or space.project_from or space.crs_wkt) if space.crs_wkt else None)
        if shapes.turn and not are_degrees:
            raise InputError(
                f"{self.source} reaches {max(-west, east):g} and {max(-south, north):g}, which are not "
                "longitude and latitude. Put longitude first, or state its CRS in the file",
                self.key,
            )
        vertices, numbers = Outlines.of(self.parts)
        spans = np.abs(np.diff(vertices[:, 0]))[np.diff(numbers) == 0]
        if shapes.turn and ((spans > TURN / 2) & (spans < TURN - _SEAM)).any():
            warn(
                f"{self.source} has an edge that runs over 180° of longitude. "
                "To cross the date line, go on past 180"
            )
        return shapes

    @property
    def turn(self) -> float | None:
        return crs.turn(crs.parse(self.crs, self.key)) if self.crs else None

    def outlines(self, space: Space) -> Outlines:
        """In grid coordinates, less the edges that only cut a polygon at the seam of its map."""
        if not (self.crs and space.crs_wkt):
            return Outlines.of(self.parts)
        if not self.turn and crs.same(crs.parse(self.crs, self.key), crs.parse(space.crs_wkt, self.key)):
            return Outlines.of(self.parts)
        west, south, east, north = shapely.total_bounds(self.parts)
        longest = min(max(east - west, north - south) / _PIECES, _LONGEST_DEGREES if self.turn else np.inf)
        longest = max(longest, shapely.length(self.parts).sum() / MOST_VERTICES)
        lines = Outlines.of(shapely.segmentize(self.parts, longest))
        (x, y), lost = lines.vertices.T, np.zeros(len(lines.numbers) - 1, bool)
        if self.turn:
            a_turn_on = np.abs(x - west - TURN) < _SEAM
            on_seam = a_turn_on | (a_turn_on.any() & (x < west + _SEAM)) | (np.abs(y) > POLE - _SEAM)
            lost = on_seam[1:] & on_seam[:-1]
        ends, middles = (
            np.column_stack(crs.project(self.crs, space.crs_wkt, *own.T.copy()))
            for own in (lines.vertices, (lines.vertices[1:] + lines.vertices[:-1]) / 2)
        )
        steps, bends = np.hypot(*np.diff(ends, axis=0).T), np.hypot(*((ends[1:] + ends[:-1]) / 2 - middles).T)
        is_torn = (bends > steps / 4 + 1e-6) & (not space.sphere)  # by the edge of the grid's projection
        lines = Outlines(ends, lines.numbers).without(lost | is_torn | np.isnan(steps + bends))
        if not len(lines.numbers):
            raise InputError(f"no line of {self.source} lies within the range of the grid's CRS", self.key)
        return lines


class Mask:
    """Polygons, within or on which targets are kept."""

    def __init__(self, shapes: Shapes, warn: Warn) -> None:
        if (is_line := shapely.get_type_id(parts := shapes.parts.copy()) != _POLYGON).any():
            raise InputError(
                f"{shapes.source}, feature {shapes.features[is_line][0]}: it is a line, which has no inside. "
                "Give polygons",
                shapes.key,
            )
        if len(invalid := np.flatnonzero(~shapely.is_valid(parts))):
            warn(
                f"{shapes.source} has {len(invalid):,} invalid polygon(s), which were repaired. The first is "
                f"feature {shapes.features[invalid[0]]}: {shapely.is_valid_reason(parts[invalid[0]])}"
            )
            parts[invalid] = shapely.buffer(shapely.make_valid(parts[invalid]), 0)
        self._state = shapely.union_all(parts).wkb, shapes.crs, shapes.turn
        self._threads = threading.local()

    def __getstate__(self) -> Any:
        return self._state

    def __setstate__(self, state: Any) -> None:
        self._state, self._threads = state, threading.local()

    def contains(self, space: Space, grid: Sequence[np.ndarray]) -> np.ndarray:
        wkb, system, turn = self._state
        if not hasattr(self._threads, "area"):  # GEOS indexes it when first asked, so each needs a copy
            self._threads.area = shapely.from_wkb(wkb)
            shapely.prepare(self._threads.area)
        area, (east, north) = self._threads.area, space.to_crs(grid, system)
        if not turn:
            return shapely.intersects_xy(area, east, north)
        east = east - turn * np.floor((east - area.bounds[0]) / turn)
        return shapely.intersects_xy(area, east, north) | shapely.intersects_xy(area, east + turn, north)
