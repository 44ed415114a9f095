"""Cuts patches along the barriers: which parts there are, and which targets each has.

Where a barrier's tip or sharp bend juts into a ball, one face lies on both sides of it, and a fit to that
face would mix the two. Such a ball is *subdivided*: the balls of its cell's children replace it. That goes on
until the barrier juts in by only half a point spacing. That depth is kept between 1/32 and 1/4 of the
original patch's radius.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from rbfpipe.rbf.compiled.arrays import Flags, Floats, Ints
from rbfpipe.rbf.cover.cells import Patches
from rbfpipe.rbf.cover.lists import Lists
from rbfpipe.rbf.cover.parts.context import CoverContext
from rbfpipe.rbf.points.barrier_lines import Shapes
from rbfpipe.rbf.points.density import typical_spacing

# A barrier may jut into a face by this many point spacings. The points cannot resolve finer detail.
_DEPTH_IN_SPACINGS = 0.5
# It may always jut in by this share of the patch's radius, which limits the subdivision of a large patch.
_LEAST_DEPTH_IN_RADII = 1 / 32
# It may never jut in by more than this share, which matters where the points are denser than is typical.
_MOST_DEPTH_IN_RADII = 1 / 4
# A crossed ball whose radius is above this many times the data's extent is subdivided, and not cut.
_LARGEST_CUT_RADIUS = 2


class Parts(NamedTuple):
    """Parts of patches. Each field has one entry for each part."""

    patches: Ints  # the number of the patch that it comes from
    balls: Floats  # (parts, dim + 1): the patch's ball, or one from its subdivision
    targets: Lists
    faces: Shapes  # a polygon on the chart, or None if the part is its whole ball
    viewpoints: Floats  # (parts, dim): a position in the face, or the centre of a whole ball

    @classmethod
    def whole_balls(cls, patches: Ints, balls: Floats, targets: Lists) -> "Parts":
        """Parts that are each a whole ball."""
        return cls(patches, balls, targets, faces=np.full(len(balls), None), viewpoints=balls[:, :-1])

    @classmethod
    def joined(cls, batches: Sequence["Parts"]) -> "Parts":
        """The parts of all the batches, in order."""
        return cls(
            patches=np.concatenate([batch.patches for batch in batches]),
            balls=np.concatenate([batch.balls for batch in batches]),
            targets=Lists.joined([batch.targets for batch in batches]),
            faces=np.concatenate([batch.faces for batch in batches]),
            viewpoints=np.concatenate([batch.viewpoints for batch in batches]),
        )

    @property
    def radii(self) -> Floats:
        return self.balls[:, -1]

    @property
    def are_whole(self) -> Flags:
        """Whether each is a whole ball, and not a face of one."""
        return shapely.is_missing(self.faces)

    def take(self, chosen: Ints | Flags) -> "Parts":
        """The chosen parts."""
        return Parts(
            patches=self.patches[chosen],
            balls=self.balls[chosen],
            targets=self.targets.take(chosen),
            faces=self.faces[chosen],
            viewpoints=self.viewpoints[chosen],
        )

    def with_targets(self, is_kept: Flags) -> "Parts":
        """Keep the flagged items of `targets`, and drop the parts that are left with none."""
        targets = self.targets.where(is_kept)
        return self._replace(targets=targets).take(targets.sizes > 0)


def cut_into_parts(context: CoverContext, patches: Patches, targets: Floats) -> Parts:
    """The parts of the patches. Those with no targets, or with no points in their basin, are left out."""
    barriers = context.barriers
    allowed_depths = _allowed_depths(context, patches)
    finished = []
    pending = Parts.whole_balls(np.arange(len(patches.balls)), patches.balls, Lists.targets(patches))
    while len(pending.balls):
        is_crossed = barriers.cross(pending.balls)
        uncrossed = pending.take(~is_crossed)
        finished.append(uncrossed.take(context.basins.have_points(uncrossed.viewpoints)))

        crossed = pending.take(is_crossed)
        is_huge = crossed.radii > _LARGEST_CUT_RADIUS * context.index.lattice.side
        is_too_near_pole = np.isinf(barriers.chart.discs(crossed.balls).radii)
        must_subdivide = is_huge | is_too_near_pole
        tried = np.flatnonzero(~must_subdivide)
        if len(tried):
            faces, is_jutted_into = _cut_into_faces(context, crossed.take(tried), allowed_depths, targets)
            finished.append(faces)
            must_subdivide[tried] = is_jutted_into
        pending = _subdivide(context, crossed.take(must_subdivide), targets)
    return Parts.joined(finished)


def _allowed_depths(context: CoverContext, patches: Patches) -> Floats:
    """For each patch, how far a barrier may jut into a face of it or of its subdivisions."""
    lattice = context.index.lattice
    surface_dim = lattice.dim - 1 if context.rule.sphere_radius else lattice.dim
    depth = _DEPTH_IN_SPACINGS * typical_spacing(context.index, surface_dim)
    radii = np.minimum(patches.balls[:, -1], lattice.side)
    return np.clip(depth, _LEAST_DEPTH_IN_RADII * radii, _MOST_DEPTH_IN_RADII * radii)


def _cut_into_faces(
    context: CoverContext, whole: Parts, allowed_depths: Floats, targets: Floats
) -> tuple[Parts, Flags]:
    """Cut whole balls into one part for each face, unless a barrier juts too far into one of the faces.

    Returns those parts, and a flag for each ball that was left uncut for that reason.
    """
    chart = context.barriers.chart
    lines = context.barriers.lines

    # Many balls have the same disc: those that differ only along further axes, and the copies of a patch for
    # different holes. Each distinct disc is cut once.
    discs = chart.discs(whole.balls)
    depths_on_chart = allowed_depths[whole.patches] * discs.radii / whole.radii
    table = np.column_stack([discs.centres, discs.radii, depths_on_chart])
    distinct, ball_discs = np.unique(table, axis=0, return_inverse=True)
    ball_discs = ball_discs.ravel()
    centres, radii, depths = distinct[:, :2], distinct[:, 2], distinct[:, 3]
    faces = lines.faces(centres, radii)

    # A face in a basin with no points gives no part, so its shape does not matter either.
    useful = np.flatnonzero(context.basins.have_points_on_chart(faces.inner_xy))
    useful_discs = faces.discs[useful]
    juts = lines.jut_into(faces.polygons[useful], depths[useful_discs])
    is_jutted_into = np.isin(ball_discs, useful_discs[juts])

    ball_faces = Lists.of(len(distinct), useful_discs, useful).take(ball_discs)
    ball_faces = ball_faces.where(~is_jutted_into[ball_faces.owners])
    parts = whole.take(ball_faces.owners)
    # Along any further axes, a viewpoint lies at the ball's centre.
    viewpoints = chart.unproject(faces.inner_xy[ball_faces.items])
    viewpoints = np.hstack([viewpoints, parts.viewpoints[:, chart.axes :]])
    parts = parts._replace(faces=faces.polygons[ball_faces.items], viewpoints=viewpoints)

    target_xy = chart.project(targets[parts.targets.items])
    is_in_face = shapely.intersects_xy(parts.faces[parts.targets.owners], *target_xy.T)
    return parts.with_targets(is_in_face), is_jutted_into


def _subdivide(context: CoverContext, whole: Parts, targets: Floats) -> Parts:
    """The balls of the 2^dim children of each ball's cell, less those with no targets.

    A child's weight ends within its parent's, so only the parent's targets need be tested.
    """
    # Each row of `steps` is what is added to a ball to give one child, in units of the ball's radius.
    in_half_sides = np.array(list(itertools.product((-0.5, 0.5), repeat=targets.shape[1])))
    centre_steps = in_half_sides / context.rule.radius_per_half_side
    radius_steps = np.full(len(centre_steps), -0.5)
    steps = np.column_stack([centre_steps, radius_steps])

    parent_count = len(whole.balls)
    parents = whole.take(np.repeat(np.arange(parent_count), len(steps)))
    balls = parents.balls + np.tile(steps, (parent_count, 1)) * parents.radii[:, None]
    children = Parts.whole_balls(parents.patches, balls, parents.targets)
    return children.with_targets(
        are_in_balls(targets[children.targets.items], balls[children.targets.owners])
    )


def are_in_balls(positions: Floats, balls: Floats) -> Flags:
    """Whether each position lies in the ball of the same number."""
    return np.linalg.norm(positions - balls[:, :-1], axis=1) <= balls[:, -1]
