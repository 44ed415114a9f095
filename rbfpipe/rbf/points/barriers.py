"""Lines that no point's influence crosses, and all the geometry that is asked of them.

They are vertical walls: further axes and time do not move them. A *place* is a position on their chart, and a
*basin* is a region that they close off, or else the rest of the world.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.points.chart import Globe, Plane

Shapes = NDArray[np.object_]

RESIDENTS = 12  # points that are noted for each basin
_CHUNK = 24  # segments
_RUN = 64  # points in lattice order, which mostly share a basin
_SPIT = 0.9  # the least depth of a spit, over the root of its area; a right angle has 1
_CORNERS = 16  # of the polygon around a disc
# It is turned a little, so that none of its sides can lie along a barrier that follows an axis.
_TURNS = (np.arange(_CORNERS + 1) % _CORNERS + 0.3719) * 2 * np.pi / _CORNERS
_RING = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)]) * 1.001 / np.cos(np.pi / _CORNERS)
_SIDES = (_RING[1:] + _RING[:-1]) / 2 / 1.001  # their unit normals


class _Prepared(NamedTuple):
    lines: shapely.Geometry
    basins: Shapes
    chunks: shapely.STRtree  # short stretches of the lines
    sizes: Floats  # of each chunk's whole line


class Barriers:
    def __init__(self, vertices: Floats, numbers: Ints, sphere_radius: float) -> None:
        """Each line's `vertices`, in fit coordinates, have one of the ascending `numbers`."""
        self.chart = Globe(vertices, sphere_radius) if sphere_radius else Plane()
        lines = shapely.linestrings(
            self.chart.flat(vertices), indices=np.unique(numbers, return_inverse=True)[1]
        )
        self._lines: bytes = shapely.line_merge(shapely.union_all(lines)).wkb
        self._threads = threading.local()

    def __getstate__(self) -> tuple[Plane, bytes]:
        return self.chart, self._lines

    def __setstate__(self, state: tuple[Plane, bytes]) -> None:
        (self.chart, self._lines), self._threads = state, threading.local()

    @property
    def _own(self) -> _Prepared:
        """GEOS indexes a shape when it is first asked, so each thread needs a copy."""
        if not hasattr(self._threads, "prepared"):
            self._threads.prepared = _prepare(shapely.from_wkb(self._lines))
        return self._threads.prepared

    def lie_between(self, starts: Floats, ends: Floats) -> Flags:
        """Whether one lies between each pair of positions."""
        is_clear = self.chart.is_clear(starts) & self.chart.is_clear(ends)
        return self.part(self.chart.flat(starts), self.chart.flat(ends)) & ~is_clear

    def part(self, starts: Floats, ends: Floats) -> Flags:
        """The same for places."""
        sights = shapely.linestrings(np.stack([starts, ends], axis=1))
        return shapely.intersects(self._own.lines, sights) & (starts != ends).any(axis=1)

    def cross(self, balls: Floats) -> Flags:
        """Whether one passes through each ball."""
        centres, radii = self.chart.discs(balls)
        met, asked = radii == np.inf, np.flatnonzero((radii >= 0) & (radii < np.inf))
        near = asked[np.unique(self._chunks_near(centres[asked], radii[asked])[0])]
        met[near] = shapely.dwithin(self._own.lines, shapely.points(centres[near]), radii[near])
        return met

    def _chunks_near(self, centres: Floats, radii: Floats) -> tuple[Ints, Ints]:
        reach = radii[:, None] * np.abs(_RING).max()
        discs, chunks = self._own.chunks.query(shapely.box(*(centres - reach).T, *(centres + reach).T))
        order = np.lexsort((chunks, discs))
        return discs[order], chunks[order]

    def faces(self, centres: Floats, radii: Floats) -> tuple[Ints, Shapes, Floats]:
        """The pieces into which the barriers cut these discs: each one's disc, shape, and a place inside."""
        rings = shapely.linestrings(centres[:, None] + radii[:, None, None] * _RING)
        discs, chunks = self._chunks_near(centres, radii)
        lines = np.full(len(rings), shapely.MultiLineString())
        shapely.multilinestrings(self._own.chunks.geometries[chunks], indices=discs, out=lines)
        faces, owners = shapely.get_parts(
            shapely.polygonize(shapely.union(rings, lines)[:, None]), return_index=True
        )
        sites = shapely.get_coordinates(shapely.point_on_surface(faces))
        inside = ((sites - centres[owners]) @ _SIDES.T).max(axis=1) <= 1.001 * radii[owners]
        shapely.prepare(faces := faces[inside])
        return owners[inside], faces, sites[inside]

    def wind(self, faces: Shapes, depths: Floats) -> Flags:
        """Whether one reaches so deep into each face's convex hull, in a spit and not a blunt headland.

        Lines shorter than that depth do not count.
        """
        hulls = shapely.convex_hull(faces)
        depths = np.maximum(depths, _SPIT * np.abs(shapely.area(hulls) - shapely.area(faces)) ** 0.5)
        cores = shapely.buffer(hulls, -depths, join_style="mitre")
        met, chunks = self._own.chunks.query(cores, predicate="intersects")
        return np.isin(np.arange(len(faces)), met[self._own.sizes[chunks] > depths[met]])

    def basins(self, places: Floats) -> Ints:
        """Their numbers, which are 0 in the rest of the world."""
        found = np.zeros(len(places), np.int64)
        if len(basins := self._own.basins):
            numbers, inside = shapely.STRtree(shapely.points(places)).query(basins, predicate="intersects")
            np.maximum.at(found, inside, numbers + 1)
        return found

    def sample_each_basin(self, rows: Floats) -> Floats:
        """The first few of these rows in each basin. They should be in lattice order."""
        places, starts = self.chart.flat(rows), np.arange(0, len(rows), _RUN)
        boxes = shapely.box(*np.minimum.reduceat(places, starts).T, *np.maximum.reduceat(places, starts).T)
        probes = np.arange(len(rows)) // _RUN
        is_mixed = np.isin(np.arange(len(starts)), self._own.chunks.query(boxes)[0])
        probes, probe = np.unique(
            np.where(is_mixed[probes], np.arange(len(rows)), starts[probes]), return_inverse=True
        )
        basins = self.basins(places[probes])[probe]
        order = np.argsort(basins, kind="stable")
        ranks = np.arange(len(rows)) - np.searchsorted(basins[order], basins[order])
        return rows[np.sort(order[ranks < RESIDENTS])]

    def basins_of(self, rows: Floats) -> "Basins":
        return Basins(self, self.sample_each_basin(rows))

    def split_groups(self, rows: Floats, leaders: Ints) -> Ints:
        """The leaders of groups of rows, with new ones for the rows that cannot see theirs."""
        return self.separate(self.chart.flat(rows), leaders)

    def separate(self, places: Floats, leaders: Ints) -> Ints:
        """The leaders of groups of places, with new ones for those that cannot see theirs."""
        leaders, asked = leaders.copy(), np.flatnonzero((places != places[leaders]).any(axis=1))
        reaches = np.zeros(len(leaders))
        np.maximum.at(reaches, leaders[asked], np.abs(places[asked] - places[leaders[asked]]).max(axis=1))
        groups = np.flatnonzero(reaches)
        asked = asked[np.isin(leaders[asked], groups[self._chunks_near(places[groups], reaches[groups])[0]])]
        while len(asked := asked[self.part(places[asked], places[leaders[asked]])]):
            _, firsts, group = np.unique(leaders[asked], return_index=True, return_inverse=True)
            leaders[asked] = asked[firsts][group]
        return leaders


def _prepare(lines: Any) -> _Prepared:
    parts = shapely.get_parts(lines)
    basins = shapely.get_parts(shapely.polygonize(parts))
    shapely.prepare(lines)
    shapely.prepare(basins)
    vertices, owners = shapely.get_coordinates(parts, return_index=True)
    segments = np.flatnonzero(owners[1:] == owners[:-1])
    chunks = np.cumsum((segments - np.searchsorted(owners, owners[segments])) % _CHUNK == 0) - 1
    lasts = np.flatnonzero(np.diff(chunks, append=-1))
    chosen = np.insert(segments, lasts + 1, segments[lasts] + 1)
    pieces = shapely.linestrings(vertices[chosen], indices=np.insert(chunks, lasts + 1, chunks[lasts]))
    boxes = shapely.bounds(parts)[owners[segments[lasts]]]
    return _Prepared(lines, basins, shapely.STRtree(pieces), np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T))


class Basins:
    """Barriers, and which of their basins hold points of one index."""

    def __init__(self, barriers: Barriers, sample_rows: Floats) -> None:
        self.barriers, self.sample_rows = barriers, sample_rows
        self.homes = barriers.basins(barriers.chart.flat(sample_rows))

    def have_points(self, positions: Floats) -> Flags:
        """Whether the basin of each position holds any point."""
        return self.have_points_on_chart(self.barriers.chart.flat(positions))

    def have_points_on_chart(self, places: Floats) -> Flags:
        """Whether any point shares each one's basin."""
        return np.isin(self.barriers.basins(places), self.homes)
