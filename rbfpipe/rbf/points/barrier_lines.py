"""The plane geometry of barriers, done with Shapely. `barriers` says what it is for.

Everything here is on the chart: `xy`, `centres` and the like have the shape (n, 2).
"""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints

Shapes = NDArray[np.object_]  # of Shapely geometries

# Lines are indexed in chunks of this many segments, so that a small disc need not handle a whole coast.
_CHUNK_SEGMENTS = 24

# A notch in a face is sharp if its depth is above this many times the square root of its area.
# A right-angled notch has the ratio 1, and so is sharp.
_SHARP_NOTCH = 0.9

# Shapely has no circles, so a regular polygon that encloses a disc stands for it.
_POLYGON_CORNERS = 16
_POLYGON_MARGIN = 1.001  # the distance of its sides from the centre, in radii
_POLYGON_TURN = 0.3719  # in corners; it keeps every side from lying along a barrier that follows an axis


def _unit_polygon() -> Floats:
    """The corners of the polygon around the unit disc, with the first one repeated at the end."""
    corners = np.arange(_POLYGON_CORNERS + 1) % _POLYGON_CORNERS
    angles = (corners + _POLYGON_TURN) * 2 * np.pi / _POLYGON_CORNERS
    on_circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return on_circle * _POLYGON_MARGIN / np.cos(np.pi / _POLYGON_CORNERS)


_POLYGON = _unit_polygon()
_SIDE_NORMALS = (_POLYGON[1:] + _POLYGON[:-1]) / 2 / _POLYGON_MARGIN  # of unit length, pointing outward


class Faces(NamedTuple):
    """The pieces into which the barriers cut some discs. Each array has one entry for each piece."""

    discs: Ints  # the number of the disc that it belongs to
    polygons: Shapes
    inner_xy: Floats  # a position inside it


class BarrierLines:
    """The barriers on the chart, indexed for queries.

    Only one thread may use an instance, because GEOS builds a shape's index during the first query.
    """

    def __init__(self, geometry: shapely.Geometry) -> None:
        """`geometry` holds the lines, which must be split wherever they cross."""
        lines = shapely.get_parts(geometry)
        self._geometry = geometry
        self._closed_basins = shapely.get_parts(shapely.polygonize(lines))
        shapely.prepare(self._geometry)
        shapely.prepare(self._closed_basins)

        chunks, line_numbers = _cut_into_chunks(lines)
        self._chunks = shapely.STRtree(chunks)
        # For each chunk, the size of the whole line that it is from: the diagonal of that line's box.
        boxes = shapely.bounds(lines)[line_numbers]
        self._line_sizes = np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T)

    def lie_between(self, starts: Floats, ends: Floats) -> Flags:
        """Whether a barrier touches the segment from each start to its end. Never, if the two are equal."""
        segments = shapely.linestrings(np.stack([starts, ends], axis=1))
        return shapely.intersects(self._geometry, segments) & (starts != ends).any(axis=1)

    def cross_discs(self, centres: Floats, radii: Floats) -> Flags:
        """Whether a barrier touches each disc."""
        # The exact test is slow, so it is made only for discs that have a chunk nearby.
        discs, _ = self._chunks_near(centres, radii)
        near = np.unique(discs)
        is_crossed = np.zeros(len(radii), bool)
        is_crossed[near] = shapely.dwithin(self._geometry, shapely.points(centres[near]), radii[near])
        return is_crossed

    def may_cross_boxes(self, lows: Floats, highs: Floats) -> Flags:
        """A quick test of boxes with these corners. If it is false for one, no barrier touches that."""
        near, _ = self._chunks.query(shapely.box(*lows.T, *highs.T))
        return np.isin(np.arange(len(lows)), near)

    def basin_numbers(self, xy: Floats) -> Ints:
        """The number of each position's basin; 0 is the open one. On a border, the higher number wins."""
        numbers = np.zeros(len(xy), np.int64)
        if len(self._closed_basins):
            tree = shapely.STRtree(shapely.points(xy))
            basins, inside = tree.query(self._closed_basins, predicate="intersects")
            np.maximum.at(numbers, inside, basins + 1)
        return numbers

    def faces(self, centres: Floats, radii: Floats) -> Faces:
        """Cut the discs along the barriers. A disc that none passes right through is a single face."""
        outlines = shapely.linestrings(centres[:, None] + radii[:, None, None] * _POLYGON)
        discs, chunks = self._chunks_near(centres, radii)
        nearby_lines = np.full(len(outlines), shapely.MultiLineString())
        shapely.multilinestrings(self._chunks.geometries[chunks], indices=discs, out=nearby_lines)

        edges = shapely.union(outlines, nearby_lines)  # which splits them where they cross
        polygons, discs = shapely.get_parts(shapely.polygonize(edges[:, None]), return_index=True)
        inner_xy = shapely.get_coordinates(shapely.point_on_surface(polygons))

        # The chunks reach past the outline, and may enclose polygons out there too.
        along_normals = (inner_xy - centres[discs]) @ _SIDE_NORMALS.T
        in_disc = along_normals.max(axis=1) <= _POLYGON_MARGIN * radii[discs]
        faces = Faces(discs=discs[in_disc], polygons=polygons[in_disc], inner_xy=inner_xy[in_disc])
        shapely.prepare(faces.polygons)
        return faces

    def jut_into(self, faces: Shapes, allowed_depths: Floats) -> Flags:
        """Whether a barrier's tip or sharp bend juts into each face by more than the allowed depth.

        Such a face lies on both sides of the barrier. Depth is measured inward from the outline of the face's
        convex hull. A blunt bend does not count. Nor does a line between junctions whose bounding box has a
        shorter diagonal than the allowed depth.
        """
        hulls = shapely.convex_hull(faces)
        notch_areas = np.abs(shapely.area(hulls) - shapely.area(faces))
        depths = np.maximum(allowed_depths, _SHARP_NOTCH * notch_areas**0.5)
        shrunk_hulls = shapely.buffer(hulls, -depths, join_style="mitre")
        entered, chunks = self._chunks.query(shrunk_hulls, predicate="intersects")
        is_large_line = self._line_sizes[chunks] > depths[entered]
        return np.isin(np.arange(len(faces)), entered[is_large_line])

    def split_groups(self, xy: Floats, leaders: Ints) -> Ints:
        """`Barriers.split_groups` for positions on the chart."""
        leaders = leaders.copy()
        followers = self._followers_near_a_barrier(xy, leaders)
        while True:
            followers = followers[self.lie_between(xy[followers], xy[leaders[followers]])]
            if not len(followers):
                return leaders
            # These cannot see their leaders. In each group, the first of them becomes the leader of the rest.
            _, firsts, groups = np.unique(leaders[followers], return_index=True, return_inverse=True)
            leaders[followers] = followers[firsts][groups]

    def _followers_near_a_barrier(self, xy: Floats, leaders: Ints) -> Ints:
        """The numbers of the positions that differ from their leader's, in groups with a chunk nearby."""
        followers = np.flatnonzero((xy != xy[leaders]).any(axis=1))
        offsets = np.abs(xy[followers] - xy[leaders[followers]]).max(axis=1)
        half_widths = np.zeros(len(leaders))  # of the square around each leader that holds its group
        np.maximum.at(half_widths, leaders[followers], offsets)
        followed = np.flatnonzero(half_widths)
        near, _ = self._chunks_near(xy[followed], half_widths[followed])
        return followers[np.isin(leaders[followers], followed[near])]

    def _chunks_near(self, centres: Floats, radii: Floats) -> tuple[Ints, Ints]:
        """The pairs of a disc and a chunk whose bounding boxes overlap, sorted by disc and then by chunk."""
        half_widths = radii[:, None] * np.abs(_POLYGON).max()
        boxes = shapely.box(*(centres - half_widths).T, *(centres + half_widths).T)
        discs, chunks = self._chunks.query(boxes)
        order = np.lexsort((chunks, discs))
        return discs[order], chunks[order]


def _cut_into_chunks(lines: Shapes) -> tuple[Shapes, Ints]:
    """Cut the lines into short chunks. Returns those, and the number of the line that each is from."""
    vertices, vertex_lines = shapely.get_coordinates(lines, return_index=True)
    # A segment goes by the number of its first vertex.
    segments = np.flatnonzero(vertex_lines[1:] == vertex_lines[:-1])
    ranks_in_line = segments - np.searchsorted(vertex_lines, vertex_lines[segments])
    segment_chunks = np.cumsum(ranks_in_line % _CHUNK_SEGMENTS == 0) - 1

    # A chunk has the first vertex of each of its segments, and then the second vertex of the last.
    lasts = np.flatnonzero(np.diff(segment_chunks, append=-1))
    vertex_numbers = np.insert(segments, lasts + 1, segments[lasts] + 1)
    chunk_numbers = np.insert(segment_chunks, lasts + 1, segment_chunks[lasts])
    chunks = shapely.linestrings(vertices[vertex_numbers], indices=chunk_numbers)
    return chunks, vertex_lines[segments[lasts]]
