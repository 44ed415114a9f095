"""Holes for cross-validation, shaped like the gaps that the targets face.

Leaving out one point at a time tests only the spacing along a track. A *hole* is instead a ball that hides a
point and its surroundings, and it imitates the situation of one real target, called its *site*:

    a site in its empty ball                     a hidden point in its hole

      .  .  . . - - - .                            .  .  . . - - - .  .  .
     .  .  o'           '.                        .  .  o'           '.  .
    .  .  .|<gap>s  +     |    (no data)         .  .  .|<gap>h  +     |  .
     .  .  .'.          .'                        .  .  .'.          .'  .
      .  .  .  ' - - - '                           .  .  .  ' - - - '  .

The site s lies a distance, its *gap*, from the nearest point o. The largest empty ball that touches o, with
its centre (+) behind the site, shows how much emptiness lies beyond. (Its radius is capped, by
`_MOST_RADIUS` and `WIDEST_GAP`.) A point h near the site is then hidden by a ball of about the same radius,
placed so that the nearest point that is left lies about one gap from h.

A hole also hides the rest of its point's group (see `groups`), so its rim point is in another one.

A hole is stored as its centre, followed by its radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbfpipe.rbf.columns import Columns
from rbfpipe.rbf.compiled.arrays import Flags, Floats
from rbfpipe.rbf.cover.find import empty_holes
from rbfpipe.rbf.estimator import surface_dim
from rbfpipe.rbf.points.density import coarse_nodes, typical_spacing
from rbfpipe.rbf.points.index import Index, block_points
from rbfpipe.rbf.points.tree import REPRESENTATIVE
from rbfpipe.rbf.tuning.groups import Groups, nearest_outside

TARGET_SAMPLE = 20_000  # how many targets to offer `draw_holes`
WIDEST_GAP = 0.1  # of the data's extent. Beyond it no method is any good, and a hole would hide too much
_MOST_LOADED = 2_000_000  # points. In a larger index the holes share few sites, so that few blocks are read
_BLOCKS_PER_SITE = 6  # about how many blocks of points the holes of one site load
_FEW_SITES = 20
_FARTHEST_PROBE = 8  # point spacings. A target beyond that is far from the data for a patch of any size
_NEIGHBOURING_HOLES = 12  # holes swap their sizes within groups of this many neighbours
# The candidates for a hole's rim point are the nearest points beyond these shares of the wanted gap. They are
# not round numbers, so that no point of gridded data lies exactly at one.
_RIM_SEARCHES = (0.61, 0.83, 0.97)
JUST_SHORT = 0.9999  # of the distance to a point that must stay outside a ball
_LEAST_RADIUS = 1.01  # of a hole, in gaps
_MOST_RADIUS = 6.0  # of a site's empty ball, in gaps
# A group stays if hiding it would leave the point farther from the data than this many radii of the site's
# empty ball. The hole would stand for no target, as in the middle of a dense survey that is one group.
_WIDEST_GROUP = 6.0
_SHRINKS = 4  # steps toward an empty ball, which nearly always reach it


class Holes(NamedTuple):
    balls: Floats  # (holes, dim + 1): the centre, and then the radius
    rows: Floats  # the point that each hole is to predict
    groups: Groups | None = None  # that they hide as well, inside the ball or not
    sites: Floats | None = None  # the target that each imitates

    @property
    def gaps(self) -> Floats:
        """How far each hidden point lies from its hole's rim, and so from the points that are left."""
        centres, radii = self.balls[:, :-1], self.balls[:, -1]
        return radii - np.linalg.norm(centres - self._positions, axis=1)

    @property
    def hide_nothing(self) -> bool:
        return bool((self.balls[:, -1] < 0).all())

    @property
    def _positions(self) -> Floats:
        return Columns(self.balls.shape[1] - 1).positions(self.rows)

    def take(self, chosen: slice | Flags) -> "Holes":
        groups = None if self.groups is None else self.groups.take(chosen)
        sites = None if self.sites is None else self.sites[chosen]
        return Holes(self.balls[chosen], self.rows[chosen], groups, sites)

    def at_sites(self) -> "Holes":
        """Holes that hide nothing, at the targets that these imitate. The rows move there with their data."""
        assert self.sites is not None
        rows = self.rows.copy()
        Columns(self.sites.shape[1]).positions(rows)[:] = self.sites
        return Holes(empty_holes(self.sites), rows)

    def doubled(self) -> "Holes":
        """Holes of twice the radius, in which a method that is too bold shows up more clearly.

        They grow on their empty side, so the gaps stay as they are. A hole that is centred on its point has
        no such side, and does not grow.
        """
        centres, radii = self.balls[:, :-1], self.balls[:, -1:]
        toward_empty_side = centres - self._positions
        lengths = np.linalg.norm(toward_empty_side, axis=1, keepdims=True)
        growth = np.where(lengths > 0, radii, 0.0)
        moves = toward_empty_side * (growth / np.where(growth > 0, lengths, 1))
        return self._replace(balls=np.hstack([centres + moves, radii + growth]))


class Targets(NamedTuple):
    """A sample of the real targets, and the mask that leaves some of them out."""

    positions: Floats  # in random order
    max_distance: float = np.inf  # a target that is farther from the data is masked
    mask_index: Index | None = None  # the points that `max_distance` goes by, if not those of the index


class Imitations(NamedTuple):
    """For each hole to be made: the point to hide, and the situation of the site that it imitates."""

    rows: Floats
    gaps: Floats
    radii: Floats  # of the site's empty ball
    sites: Floats


def draw_holes(index: Index, sphere_radius: float, targets: Targets, count: int, seed: int = 0) -> Holes:
    """Up to `count` holes. The `seed` scatters them, and is also the number of the first target to use."""
    rows, gaps, radii, sites = choose_points_to_hide(index, sphere_radius, targets, count, seed)
    # Taking the nearest point favours isolated ones. If a point is already farther from its neighbours than
    # the gap that we want to imitate, hide its neighbour instead.
    _, (isolation, neighbours) = _groups_to_hide(index, sphere_radius, rows, radii)
    is_too_isolated = (gaps < isolation) & (isolation < np.inf)
    rows = np.where(is_too_isolated[:, None], neighbours, rows)
    return holes_at(index, sphere_radius, rows, gaps, radii)._replace(sites=sites)


def holes_at(index: Index, sphere_radius: float, rows: Floats, gaps: Floats, radii: Floats) -> Holes:
    """Holes of about these gaps and radii, which hide these points."""
    groups, nearest = _groups_to_hide(index, sphere_radius, rows, radii)
    points = np.ascontiguousarray(Columns(index.lattice.dim).positions(rows))
    balls = _balls_around(index, points, groups, nearest, gaps, radii)
    return Holes(balls, rows, None if groups.are_none else groups)


def _groups_to_hide(
    index: Index, sphere_radius: float, rows: Floats, radii: Floats
) -> tuple[Groups, tuple[Floats, Floats]]:
    """The group to hide with each point; and the distance to the nearest point that is left, and its row."""
    points, no_radii = Columns(index.lattice.dim).positions(rows).copy(), np.zeros(len(rows))
    groups = Groups.in_index(index, sphere_radius, rows)
    distances, nearest = nearest_outside(index, groups, points, no_radii, _WIDEST_GROUP * radii)
    stays = distances == np.inf
    if stays.any():
        distances[stays], nearest[stays] = index.nearest_past(points[stays], no_radii[stays])
    return groups.only(~stays), (distances, nearest)


def choose_points_to_hide(
    index: Index, sphere_radius: float, targets: Targets, count: int, seed: int
) -> Imitations:
    """Pick the sites, measure their empty balls, and find a point near a site for each hole."""
    random = np.random.default_rng(seed)
    count = min(count, 2 * index.count)
    dim = surface_dim(index, sphere_radius)
    spacing = typical_spacing(index, dim)
    sites = _choose_sites(index, targets, site_count(index, count), spacing, random, seed)
    gaps, radii = _empty_balls(index, sites)
    site = np.arange(count) % len(sites)  # of each hole
    # Where a site serves several holes, they are scattered farther, so that they hide different points.
    scatter = gaps[site] + spacing * (count / len(sites)) ** (1 / dim)
    _, rows = index.nearest(sites[site] + random.normal(size=(count, index.lattice.dim)) * scatter[:, None])
    return Imitations(rows, gaps[site], radii[site], sites[site])


def probe_gaps(index: Index, sphere_radius: float, positions: Floats, hole_count: int) -> Floats:
    """The distances from the data to the first `site_count` targets, masked ones included.

    They show whether any target lies in a gap. A long distance is given as infinite, which spares loading
    points. With barriers all are infinite, since barriers make gaps of their own.
    """
    positions = np.ascontiguousarray(positions[: site_count(index, hole_count)])
    if index.basins:
        return np.full(len(positions), np.inf)
    farthest = _FARTHEST_PROBE * typical_spacing(index, surface_dim(index, sphere_radius))
    return index.distances(positions, farthest, exact=True)


def site_count(index: Index, hole_count: int) -> int:
    """One site for each hole, unless that would load too much of a large index."""
    if index.count <= _MOST_LOADED:
        return hole_count
    affordable = _MOST_LOADED // (_BLOCKS_PER_SITE * block_points(index.count))
    return min(hole_count, max(affordable, _FEW_SITES))


def _choose_sites(
    index: Index, targets: Targets, wanted: int, spacing: float, random: np.random.Generator, first: int
) -> Floats:
    """Targets that are neither masked nor too far from the data, starting at the one numbered `first`."""
    positions, mask_index = targets.positions, targets.mask_index
    if index.basins:
        positions = positions[index.basins.have_points(positions)]
    positions = np.roll(positions, -first, axis=0)
    widest = WIDEST_GAP * index.lattice.side
    limit = widest if mask_index else min(targets.max_distance, widest)

    def is_usable(batch: Floats) -> Flags:
        usable = index.distances(batch, limit, exact=False) < np.inf
        if mask_index:
            usable &= mask_index.distances(batch, targets.max_distance, exact=False) < np.inf
        return usable

    sites = _first_usable(positions, is_usable, wanted)
    if len(sites) >= max(min(_FEW_SITES, wanted, len(positions)), 1):
        return sites
    # The sample has missed the few targets that are near the data. Make some up, beside the points.
    dim = index.lattice.dim
    points = Columns(dim).positions(index.top.summaries[coarse_nodes(index), REPRESENTATIVE])
    sites = points[random.integers(len(points), size=wanted)]
    return sites + random.uniform(-1, 1, sites.shape) * min(limit, 4 * spacing) / np.sqrt(dim)


def _first_usable(positions: Floats, is_usable: Callable[[Floats], Flags], wanted: int) -> Floats:
    """They are tested a batch at a time, since each test may load a block of points."""
    found: list[Floats] = []
    for start in range(0, len(positions), wanted):
        batch = positions[start : start + wanted]
        found.extend(batch[is_usable(batch)])
        if len(found) >= wanted:
            break
    return np.array(found[:wanted]).reshape(-1, positions.shape[1])


def _empty_balls(index: Index, sites: Floats) -> tuple[Floats, Floats]:
    """Each site's gap, and the radius of the largest empty ball that holds it and touches its nearest point.

    The ball starts large. While it holds a point, it shrinks until the most central point is on its rim.
    """
    positions_of = Columns(index.lattice.dim).positions
    gaps, rows = index.nearest(sites)
    touched = positions_of(rows)
    inward = (sites - touched) / np.where(gaps > 0, gaps, 1)[:, None]  # the direction of the ball's centre
    radii = np.maximum(np.minimum(_MOST_RADIUS * gaps, WIDEST_GAP * index.lattice.side), gaps)
    for _ in range(_SHRINKS):
        distances, rows = index.nearest(touched + inward * radii[:, None])
        holds_a_point = distances < JUST_SHORT * radii
        # A ball whose rim passes through both ends of a chord c has the radius |c|² / (2 c · inward).
        chords = (positions_of(rows) - touched)[holds_a_point]
        radii[holds_a_point] = np.sum(chords**2, axis=1) / np.sum(2 * inward[holds_a_point] * chords, axis=1)
    return gaps, radii


def _balls_around(
    index: Index, points: Floats, groups: Groups, nearest: tuple[Floats, Floats], gaps: Floats, radii: Floats
) -> Floats:
    """Balls of about these radii that hide the points, and leave each about its gap from the other points.

    Each ball's rim passes just short of one real point, its *rim point*, which is then the nearest that is
    left. Of a few tries, that is the point whose distance is closest to the wanted gap. The first try is
    the `nearest` point outside the group, given as distances and rows.
    """
    source = _share_out_gaps(index, points, isolation=nearest[0], gaps=gaps)
    wanted, radii = gaps[source], radii[source]

    tries = [nearest, *(nearest_outside(index, groups, points, share * wanted) for share in _RIM_SEARCHES)]
    tried_distances = np.array([distances for distances, _ in tries])
    tried_rows = np.array([rows for _, rows in tries])
    best, hole = np.abs(tried_distances - wanted).argmin(axis=0), np.arange(len(points))
    rim_distances = tried_distances[best, hole]
    rim_points = Columns(index.lattice.dim).positions(tried_rows[best, hole])

    # The centre lies beyond the hidden point, as seen from the rim point. With no other point at all, there
    # is no rim point, and the ball is centred on the hidden one.
    has_rim_point = rim_distances < np.inf
    gaps = np.where(has_rim_point, rim_distances, wanted)
    off_centre = np.where(has_rim_point, np.maximum(radii, _LEAST_RADIUS * gaps) - gaps, 0.0)
    centres = points + (points - rim_points) * (off_centre / rim_distances)[:, None]
    return np.column_stack([centres, off_centre + JUST_SHORT * gaps])


def _share_out_gaps(index: Index, points: Floats, isolation: Floats, gaps: Floats) -> np.ndarray:
    """For each point, the hole whose gap and radius it takes.

    No hole can leave a point nearer to the others than it is already. So neighbouring holes swap their sizes:
    the widest gap goes to the most isolated point, the second widest to the second, and so on.
    """
    count = len(points)
    neighbourhood = np.empty(count, np.int64)
    neighbourhood[np.argsort(index.lattice.keys(points), kind="stable")] = (
        np.arange(count) // _NEIGHBOURING_HOLES
    )
    # In single precision, so that rounding errors do not decide between equal distances on gridded data.
    by_isolation = np.lexsort((isolation.astype(np.float32), neighbourhood))
    by_gap = np.lexsort((gaps.astype(np.float32), neighbourhood))
    source = np.empty(count, np.int64)
    source[by_isolation] = by_gap
    return source
