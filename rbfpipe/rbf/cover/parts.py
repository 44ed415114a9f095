"""Patches that meet a barrier become *parts*: one for each face into which the barriers cut their ball.

A part keeps its patch's weight within its face, and has none beyond. So the surface can jump at a barrier and
nowhere else. It is fitted to the points in its face, and to those outside that its *site* can see.

At a tip or a bend, one face lies on both sides of a barrier. Such a ball is replaced by its cell's children,
until what is left of the barrier in them is about as short as the points are apart.
"""

import itertools
from typing import NamedTuple

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import OWN, PENDING, START, STOP, TARGET_STOP, Patches
from rbfpipe.rbf.cover.find import anchor_patches
from rbfpipe.rbf.cover.flood import Search, as_real, flood
from rbfpipe.rbf.cover.lists import Lists
from rbfpipe.rbf.points.barriers import Shapes
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import ranges

# How deep a barrier may reach into a face: in point spacings, but within these shares of the patch's radius.
_DEPTH, _DEPTH_SHARES = 0.5, (1 / 32, 1 / 4)
_FEWEST = 8  # members; a part with fewer looks round corners for more
_FEWEST_SHARE = 1 / 6  # of a patch's points, where a high degree needs more


class _Balls(NamedTuple):
    patches: Ints  # which they come from
    balls: Floats
    targets: Lists

    def take(self, chosen: Ints | Flags) -> "_Balls":
        return _Balls(self.patches[chosen], self.balls[chosen], self.targets.take(chosen))


class _Parts(NamedTuple):
    of: _Balls
    faces: Shapes  # None for a whole ball
    sites: Floats

    def take(self, chosen: Ints | Flags) -> "_Parts":
        return _Parts(self.of.take(chosen), self.faces[chosen], self.sites[chosen])


def split_patches(search: Search, patches: Patches, targets: Floats, holes: Floats) -> Patches:
    """The anchored patches that no barrier touches, and then the parts of the others."""
    spans, is_crossed = patches.spans, search.basins.barriers.cross(patches.balls)
    is_touched = is_crossed | _anchors_are_near(search, patches)
    if not is_touched.any():
        return patches
    touched = patches._replace(balls=patches.balls[is_touched], spans=spans[is_touched])
    is_broad = touched.spans[:, STOP] > touched.spans[:, OWN]
    parts = _cut(search, _Balls(np.arange(len(is_broad)), touched.balls, Lists.targets(touched)), targets)
    members = _members(search, parts, touched, holes)
    parts, members = _made_up(search, parts, members, holes)
    used, listed = spans[:, STOP].max(), spans[:, TARGET_STOP].max()
    start, first = used + members.starts, listed + parts.of.targets.starts
    stop = start + members.sizes
    own = np.where(is_broad[parts.of.patches], start, stop)  # which is all that says what weight it has
    return Patches(
        np.concatenate([patches.balls[~is_touched], parts.of.balls]),
        np.concatenate(
            [spans[~is_touched], np.column_stack([start, own, stop, first, first + parts.of.targets.sizes])]
        ),
        np.concatenate([patches.members[:used], members.items]),
        np.concatenate([patches.targets[:listed], parts.of.targets.items]),
    )


def _anchors_are_near(search: Search, patches: Patches) -> Flags:
    """Whether a barrier comes as near to each patch as twice its farthest anchor, which may be a mean."""
    spans, found = patches.spans, np.zeros(len(patches.spans), bool)
    anchored = np.flatnonzero((sizes := spans[:, STOP] - spans[:, OWN]) > 0)
    if len(anchored):
        anchors = Lists(sizes[anchored], patches.members[ranges(spans[anchored, OWN], sizes[anchored])])
        centres = patches.balls[anchored, :-1]
        lengths = np.linalg.norm(search.positions(anchors.items) - centres[anchors.owners], axis=1)
        reaches = 2 * np.maximum.reduceat(lengths, anchors.starts)
        found[anchored] = search.basins.barriers.cross(np.column_stack([centres, reaches]))
    return found | (spans[:, STOP] == spans[:, START])


def _cut(search: Search, balls: _Balls, targets: Floats) -> _Parts:
    """The parts that have targets, and points in their basin."""
    barriers, side, found = search.basins.barriers, search.index.lattice.side, []
    spacing = typical_spacing(search.index, search.index.lattice.dim - bool(search.rule.sphere_radius))
    depths = np.clip(_DEPTH * spacing, *np.outer(_DEPTH_SHARES, np.minimum(balls.balls[:, -1], side)))
    while len(balls.patches):
        whole = balls.take(~(is_crossed := barriers.cross(balls.balls)))
        parts = _Parts(whole, np.full(len(whole.patches), None), whole.balls[:, :-1])
        found.append(parts.take(search.basins.have_points(parts.sites)))
        balls = balls.take(is_crossed)
        is_split = (balls.balls[:, -1] > 2 * side) | np.isinf(barriers.chart.discs(balls.balls)[1])
        if not is_split.all():
            parts, is_split[~is_split] = _into_faces(search, balls.take(~is_split), depths, targets)
            found.append(parts)
        balls = _children(search, balls.take(is_split), targets)
    of, faces, sites = zip(*found, strict=True)
    patches, all_balls, lists = zip(*of, strict=True)
    joined = _Balls(np.concatenate(patches), np.concatenate(all_balls), Lists.joined(lists))
    return _Parts(joined, np.concatenate(faces), np.concatenate(sites))


def _into_faces(search: Search, balls: _Balls, depths: Floats, targets: Floats) -> tuple[_Parts, Flags]:
    """The parts of the balls in which no face winds round a barrier; and which the others are."""
    barriers, chart = search.basins.barriers, search.basins.barriers.chart
    centres, radii = chart.discs(balls.balls)
    discs = np.column_stack([centres, radii, depths[balls.patches] * radii / balls.balls[:, -1]])
    discs, disc = np.unique(discs, axis=0, return_inverse=True)  # holes share them, and so do further axes
    owners, faces, sites = barriers.faces(discs[:, :2], discs[:, 2])
    reached = np.flatnonzero(search.basins.have_points_on_chart(sites))
    winds = np.isin(disc.ravel(), owners[reached][barriers.wind(faces[reached], discs[owners[reached], 3])])
    own = Lists.of(len(discs), owners[reached], reached).take(disc.ravel())
    own = own.where(~winds[own.owners])
    of, faces = balls.take(own.owners), faces[own.items]
    places = chart.flat(targets[of.targets.items])
    of = of._replace(targets=of.targets.where(shapely.intersects_xy(faces[of.targets.owners], *places.T)))
    sites = np.hstack([chart.lifted(sites[own.items]), of.balls[:, chart.axes : -1]])
    return _Parts(of, faces, sites).take(of.targets.sizes > 0), winds


def _children(search: Search, balls: _Balls, targets: Floats) -> _Balls:
    """Those with targets. A child's weight ends within its parent's."""
    dim = targets.shape[1]
    steps = (
        np.array([[*signs, 0] for signs in itertools.product((-0.5, 0.5), repeat=dim)])
        / search.rule.radius_per_half_side
    )
    steps[:, -1] = -0.5
    children = balls.take(np.repeat(np.arange(len(balls.patches)), len(steps)))
    moved = children.balls + np.tile(steps, (len(balls.patches), 1)) * children.balls[:, -1:]
    over = moved[children.targets.owners]
    inside = np.linalg.norm(targets[children.targets.items] - over[:, :-1], axis=1) <= over[:, -1]
    children = _Balls(children.patches, moved, children.targets.where(inside))
    return children.take(children.targets.sizes > 0)


def _members(search: Search, parts: _Parts, patches: Patches, holes: Floats) -> Lists:
    """A face that holds ample points of a patch with no anchors takes just those."""
    barriers, spans, of = search.basins.barriers, patches.spans, parts.of.patches
    own = Lists.members(patches, OWN).take(of)
    own = own.where(_within(search, parts, own)[0])
    is_ample = (own.sizes >= max(search.rule.ample, _fewest(search))) & (spans[of, STOP] == spans[of, OWN])
    is_ample &= parts.of.balls[:, -1] == patches.balls[of, -1]
    others = parts.take(rest := np.flatnonzero(~is_ample))
    wanted, patch = np.unique(others.of.patches, return_inverse=True)
    near = _with_anchors(
        search, patches._replace(balls=patches.balls[wanted], spans=spans[wanted]), holes
    ).take(patch)
    seen, in_ball = _within(search, others, near)
    asked = ~seen & ~in_ball  # the rest of the ball is in other faces
    seen[asked] = ~barriers.lie_between(others.sites[near.owners[asked]], search.positions(near.items[asked]))
    own, near = own.where(is_ample[own.owners]), near.where(seen)
    return Lists.of(len(of), np.append(own.owners, rest[near.owners]), np.append(own.items, near.items))


def _within(search: Search, parts: _Parts, members: Lists) -> tuple[Flags, Flags]:
    """Whether each lies in its part's face, or in its ball if that is whole; and whether in its ball."""
    positions, balls = search.positions(members.items), parts.of.balls[members.owners]
    in_ball = np.linalg.norm(positions - balls[:, :-1], axis=1) <= balls[:, -1]
    places, faces = search.basins.barriers.chart.flat(positions), parts.faces[members.owners]
    is_whole = shapely.is_missing(parts.faces)[members.owners]
    return np.where(is_whole, in_ball, shapely.intersects_xy(faces, *places.T)), in_ball


def _with_anchors(search: Search, patches: Patches, holes: Floats) -> Lists:
    """Each patch's points and anchors, even if it had none. No anchor is a mean over both sides."""
    own = Lists.members(patches, OWN)
    spans, starts = patches.spans.copy(), own.starts + search.rule.anchors * np.arange(len(own.sizes))
    spans[:, START], spans[:, OWN], spans[:, STOP] = starts, starts + own.sizes, PENDING
    members = np.empty(len(own.items) + search.rule.anchors * len(spans) + 1, np.int64)
    members[ranges(starts, own.sizes)] = own.items
    patches = patches._replace(spans=spans, members=members)
    anchor_patches(search.index, search.cover, search.rule, patches, holes, search.bounded)
    found = Lists.members(patches)
    means = np.flatnonzero(found.items != as_real(found.items))
    nodes, node = np.unique((-1 - found.items[means]) // 2, return_inverse=True)
    low, high = search.index.tree.boxes[nodes].swapaxes(0, 1)
    mixed = means[
        search.basins.barriers.cross(
            np.column_stack([(low + high) / 2, np.linalg.norm(high - low, axis=1) / 2])
        )[node]
    ]
    found.items[mixed] = as_real(found.items[mixed])
    return found


def _fewest(search: Search) -> int:
    share = int(_FEWEST_SHARE * search.rule.most) if search.cover.high_order else 0
    return min(max(share, _FEWEST), search.index.count)


def _made_up(search: Search, parts: _Parts, members: Lists, holes: Floats) -> tuple[_Parts, Lists]:
    """A poor part is dropped if its face misses its own cell, since others cover it. The rest are flooded."""
    chart, fewest = search.basins.barriers.chart, _fewest(search)
    poor = np.flatnonzero((members.sizes < 2 * fewest) & ~shapely.is_missing(parts.faces))
    centres, radii = chart.discs(parts.of.balls[poor] / [*[1] * parts.sites.shape[1], search.cover.overlap])
    kept = np.ones(len(members.sizes), bool)
    kept[poor] = shapely.distance(parts.faces[poor], shapely.points(centres)) <= radii
    parts, members = parts.take(kept), members.take(kept)
    if len(poor := np.flatnonzero(members.sizes < fewest)):
        starved, rest = parts.take(poor), members.where(members.sizes[members.owners] >= fewest)
        hidden = (
            holes[starved.of.targets.items]
            if len(holes)
            else np.column_stack([starved.sites, -np.ones(len(poor))])
        )
        radii = chart.discs(starved.of.balls)[1]
        found = flood(
            search,
            members.take(poor),
            starved.sites,
            np.where((radii > 0) & (radii < np.inf), radii, 1.0),
            hidden,
            fewest,
        )
        members = Lists.of(
            len(members.sizes), np.append(rest.owners, poor[found.owners]), np.append(rest.items, found.items)
        )
    return parts.take(members.sizes > 0), members.take(members.sizes > 0)
