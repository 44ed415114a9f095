"""Finds points for a part that sees too few: the nearest ones by paths that go round the barriers.

It is a flood fill on the chart, which advances in rounds from one *waypoint* to the next.

         2 . . . . 1
       o       |    .        0     the first waypoint, which is the part's viewpoint
     o   o     |    .        1, 2  waypoints of the next two rounds
       o       |    0        o     points behind the barrier, which 2 sees
               |

A waypoint floods the face of its disc in which it lies. The next waypoints are put along the rim of that
face, wherever it is not flooded yet, and each collects the points that it sees. The discs grow in each round,
so the number of rounds follows the logarithm of the distance.

A waypoint is given up once its path is too long to lead to one of the nearest points that the part needs.
Basins with very few points are not flooded, since `Basins.sample_rows` lists all their points.
"""

from typing import NamedTuple

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.lists import Lists, as_real_points
from rbfpipe.rbf.cover.parts.context import CoverContext
from rbfpipe.rbf.points.barrier_lines import BarrierLines, Shapes
from rbfpipe.rbf.points.barriers import BASIN_SAMPLE_SIZE, Basins

_GROWTH = 1.3  # the factor on the radius of the discs in each round
_MOST_ROUNDS = 32  # by then the discs are some 4,000 times as wide as at first
_STEP = 0.9  # in radii: the next waypoints lie this far from a disc's centre, just within its rim
_FLOODED = 0.7  # in radii: a face needs no further waypoint this near its disc's centre
_DETOUR = 3.0  # a step round a corner counts as this many times its straight length
_MOST_SIGHT_TESTS = 48  # a waypoint tests only so many of its nearest points, since each test is slow


class _Waypoints(NamedTuple):
    """The waypoints of one round, for all parts. Each field has one entry for each waypoint."""

    parts: Ints  # the number of the part whose flood it belongs to
    xy: Floats
    radii: Floats  # of its disc
    path_lengths: Floats  # from the part's viewpoint, on the chart

    def take(self, chosen: Ints | Flags) -> "_Waypoints":
        """The chosen waypoints."""
        return _Waypoints(
            parts=self.parts[chosen],
            xy=self.xy[chosen],
            radii=self.radii[chosen],
            path_lengths=self.path_lengths[chosen],
        )


class _Round(NamedTuple):
    """What one round has flooded."""

    waypoints: _Waypoints
    faces: Shapes  # for each waypoint, the face of its disc in which it lies


class _Reached(NamedTuple):
    """Points that the flood has come to. Each field has one entry for each pair of a part and a point."""

    parts: Ints
    members: Ints
    path_lengths: Floats


class _NearestPoints:
    """For each part, up to `most` of the points that have been reached, sorted by path length."""

    def __init__(self, context: CoverContext, members: Lists, most: int) -> None:
        """The members that the parts have already count as being at no distance."""
        self._context = context
        self._most = most
        self.members = members._replace(items=as_real_points(members.items))
        self._path_lengths: Floats = np.zeros(len(members.items))

    def add(self, reached: _Reached) -> None:
        """Take in more points. One that a part reaches twice counts once, by its shorter path."""
        parts = np.append(self.members.owners, reached.parts)
        members = np.append(self.members.items, reached.members)
        path_lengths = np.append(self._path_lengths, reached.path_lengths)

        # Points are told apart, and ties broken, by position. One point may go by several member numbers,
        # and those depend on the order in which blocks were loaded.
        keys = np.column_stack([parts, self._context.positions(members)])
        order = np.lexsort((*keys.T, path_lengths, parts))
        _, firsts = np.unique(keys[order], axis=0, return_index=True)
        order = order[np.sort(firsts)]

        nearest_first = Lists.of(len(self.members.sizes), parts[order], members[order])
        is_kept = nearest_first.ranks < self._most
        self.members = nearest_first.where(is_kept)
        self._path_lengths = path_lengths[order][is_kept]

    def length_to_reach(self, count: int) -> Floats:
        """For each part, the path length within which it has `count` points; infinite if it has fewer."""
        has_enough = self.members.sizes >= count
        lengths = np.full(len(has_enough), np.inf)
        lengths[has_enough] = self._path_lengths[self.members.starts[has_enough] + count - 1]
        return lengths


def flood(
    context: CoverContext, members: Lists, viewpoints: Floats, first_radii: Floats, holes: Floats, needed: int
) -> Lists:
    """Search until each of some parts has the `needed` number of members, if its basin has so many.

    A search mostly finds more at once, and a part keeps the nearest few dozen of those.

    `viewpoints`, `holes` and `first_radii`, the radii of the first discs, have one entry for each part.
    All the members that are returned are real points, and none is a mean.
    """
    lines = context.barriers.lines
    most = 2 * max(needed, BASIN_SAMPLE_SIZE)
    nearest = _NearestPoints(context, members, most)
    samples = _basin_samples(context.basins, viewpoints)
    sample_is_whole_basin = samples.sizes < BASIN_SAMPLE_SIZE

    waypoints = _Waypoints(
        parts=np.arange(len(viewpoints)),
        xy=context.barriers.chart.project(viewpoints),
        radii=first_radii,
        path_lengths=np.zeros(len(viewpoints)),
    ).take(~sample_is_whole_basin)
    rounds: list[_Round] = []
    while len(waypoints.parts) and len(rounds) < _MOST_ROUNDS:
        rounds.append(_Round(waypoints, _faces_around(lines, waypoints)))
        waypoints = _next_waypoints(lines, rounds)
        waypoints = waypoints.take(waypoints.path_lengths < nearest.length_to_reach(needed)[waypoints.parts])
        if len(waypoints.parts):
            nearest.add(
                _points_in_sight(context, waypoints, viewpoints, holes, nearest.length_to_reach(most))
            )

    # The basin's sample serves the parts that were not flooded, and those that still have no member.
    takes_sample = sample_is_whole_basin | (nearest.members.sizes == 0)
    samples = samples.where(takes_sample[samples.owners])
    if len(samples.items):
        nearest.add(_sample_points(context, samples, holes))
    return nearest.members


def _basin_samples(basins: Basins, viewpoints: Floats) -> Lists:
    """For each viewpoint, the numbers of those `basins.sample_rows` that share its basin."""
    numbers = basins.barriers.basin_numbers(viewpoints)
    basin_count = max(numbers.max(), basins.sample_basins.max()) + 1
    by_basin = Lists.of(basin_count, basins.sample_basins, np.arange(len(basins.sample_basins)))
    return by_basin.take(numbers)


def _sample_points(context: CoverContext, samples: Lists, holes: Floats) -> _Reached:
    """Find each part's sample rows in the index, to get them as members. Those in its hole are left out."""
    positions = context.columns.positions(context.basins.sample_rows[samples.items])
    parts = samples.owners
    sought, members = context.points_around(positions, holes[parts])
    is_match = (context.positions(members) == positions[sought]).all(axis=1)
    return _Reached(
        parts=parts[sought[is_match]], members=members[is_match], path_lengths=np.zeros(is_match.sum())
    )


def _points_in_sight(
    context: CoverContext, waypoints: _Waypoints, viewpoints: Floats, holes: Floats, length_limits: Floats
) -> _Reached:
    """The points that the waypoints see, by paths that are shorter than the limit of each part."""
    chart = context.barriers.chart
    # Along any further axes, a waypoint stays where its part's viewpoint is.
    origins = np.hstack([chart.unproject(waypoints.xy), viewpoints[waypoints.parts, chart.axes :]])

    # List each pair of a waypoint and a point around it once.
    owners, members = context.points_around(origins, holes[waypoints.parts])
    _, firsts = np.unique(members * len(origins) + owners, return_index=True)
    owners = owners[firsts]
    members = members[firsts]
    parts = waypoints.parts[owners]
    positions = context.positions(members)
    last_steps = np.hypot(*(chart.project(positions) - waypoints.xy[owners]).T)
    path_lengths = waypoints.path_lengths[owners] + last_steps

    order = np.argsort(path_lengths)
    nearest_first = Lists.of(len(origins), owners[order], order)
    is_short_enough = path_lengths < length_limits[parts]
    is_tested = (nearest_first.ranks < _MOST_SIGHT_TESTS) & is_short_enough[nearest_first.items]
    tested = nearest_first.items[is_tested]
    seen = tested[~context.barriers.lie_between(origins[owners[tested]], positions[tested])]
    return _Reached(parts=parts[seen], members=members[seen], path_lengths=path_lengths[seen])


def _faces_around(lines: BarrierLines, waypoints: _Waypoints) -> Shapes:
    """For each waypoint, the face of its disc in which it lies."""
    faces = lines.faces(waypoints.xy, waypoints.radii)
    holds_waypoint = shapely.intersects_xy(faces.polygons, *waypoints.xy[faces.discs].T)
    polygons = np.full(len(waypoints.parts), None)
    polygons[faces.discs[holds_waypoint]] = faces.polygons[holds_waypoint]
    return polygons


def _next_waypoints(lines: BarrierLines, rounds: list[_Round]) -> _Waypoints:
    """The waypoints that follow those of the last round, in the order of their path lengths."""
    waypoints = _along_rims(lines, rounds[-1])
    waypoints = waypoints.take(np.argsort(waypoints.path_lengths, kind="stable"))
    part_count = rounds[0].waypoints.parts.max() + 1
    for earlier in rounds:
        waypoints = waypoints.take(~_is_flooded(waypoints, earlier, part_count))
    return _thinned(lines, waypoints)


def _along_rims(lines: BarrierLines, last: _Round) -> _Waypoints:
    """New waypoints, about a radius apart, on those arcs of each disc's rim that lie in its flooded face."""
    centres = shapely.points(last.waypoints.xy)
    rims = shapely.boundary(shapely.buffer(centres, _STEP * last.waypoints.radii, quad_segs=2))  # octagons
    arcs, arc_owners = shapely.get_parts(shapely.intersection(last.faces, rims), return_index=True)
    has_length = shapely.length(arcs) > 0
    arcs = arcs[has_length]
    arc_owners = arc_owners[has_length]

    # Each arc is divided evenly, and gets a waypoint in the middle of each division.
    counts = np.ceil(shapely.length(arcs) / last.waypoints.radii[arc_owners]).astype(np.int64)
    divisions = Lists(sizes=counts, items=np.repeat(arc_owners, counts))
    shares = (divisions.ranks + 0.5) / counts[divisions.owners]
    xy = shapely.get_coordinates(
        shapely.line_interpolate_point(arcs[divisions.owners], shares, normalized=True)
    )

    previous = last.waypoints.take(divisions.items)
    detours = np.where(lines.lie_between(previous.xy, xy), _DETOUR, 1.0)
    return _Waypoints(
        parts=previous.parts,
        xy=xy,
        radii=_GROWTH * previous.radii,
        path_lengths=previous.path_lengths + _STEP * previous.radii * detours,
    )


def _is_flooded(waypoints: _Waypoints, earlier: _Round, part_count: int) -> Flags:
    """Whether each waypoint lies well within a face that its part flooded in an earlier round."""
    earlier_by_part = Lists.of(part_count, earlier.waypoints.parts, np.arange(len(earlier.faces)))
    pairs = earlier_by_part.take(waypoints.parts)  # for each waypoint, the earlier ones of its part
    offsets = waypoints.xy[pairs.owners] - earlier.waypoints.xy[pairs.items]
    pairs = pairs.where(np.hypot(*offsets.T) < _FLOODED * earlier.waypoints.radii[pairs.items])
    pairs = pairs.where(shapely.intersects_xy(earlier.faces[pairs.items], *waypoints.xy[pairs.owners].T))
    return pairs.sizes > 0


def _thinned(lines: BarrierLines, waypoints: _Waypoints) -> _Waypoints:
    """Of a part's waypoints in one square of a grid, keep the first on each side of the barriers."""
    squares = np.floor(waypoints.xy / (_FLOODED * waypoints.radii[:, None]))
    keys = np.column_stack([waypoints.parts, squares])
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    leaders = lines.split_groups(waypoints.xy, firsts[groups.ravel()])
    return waypoints.take(np.unique(leaders))
