"""The sizes of the cells and the numbers of anchors, from a method's settings and the points' spacing."""

import math
from typing import NamedTuple

from rbfpipe.rbf.cover.anchors import AnchorRule
from rbfpipe.rbf.cover.cells import CoverRule
from rbfpipe.rbf.points.density import typical_spacing
from rbfpipe.rbf.points.index import Index
from rbfpipe.rbf.points.tree import LEAF_POINTS

# A patch's *fill* is the number of points in its ball, as a share of `patch_points`.
_TYPICAL_FILL = 0.78  # at the typical spacing; random points then seldom split a cell once more
_LEAST_FILL = 0.55  # a patch that is less full takes anchors
_AMPLE_FILL = 0.3  # a patch this full lies on the data's edge and not in a gap, so it keeps its anchors close
_SPARSE_FILL = 0.2  # a patch that is less full grows; among evenly spread points, few are
_GROWN_FILL = 0.9  # a patch grows until it is this full

_WEIGHTED_OVERLAP = 0.5  # without anchors, the weight covers this share of a ball's overlap beyond its cell
_TOP_LEVELS = 30  # the top cell is about 2³⁰ times the data's extent, so that it holds any target
_ORIGIN_SHIFT = 0.0137035999  # in cells; an odd shift keeps gridded points off the rims of the patches


class Cover(NamedTuple):
    """The settings that decide which points each patch holds."""

    patch_points: int  # the most points in a patch's ball
    overlap: float  # a ball's radius, in half-diagonals of its cell
    high_order: bool  # whether anchors must be near, and real points; far ones would ruin a degree above 1
    growth: float = 1.0  # the largest factor by which a ball's radius grows in a gap
    pooling: float = 0.0  # patches hold pooled points, unless this is 0; see `points.pooling`

    @property
    def weight_reach(self) -> float:
        """The radius of the weight of a patch with no anchors, as a share of its ball's radius.

        Such a fit is at its worst at the rim, so its weight ends short of that.
        """
        return (1 + _WEIGHTED_OVERLAP * (self.overlap - 1)) / self.overlap


def anchor_rules(cover: Cover, most: int, dim: int) -> tuple[AnchorRule, AnchorRule]:
    """The rule for a patch in a gap, and that for one with ample points, if patches hold up to `most`."""
    near_count = max(min(most // 2, 32 * dim), 12 * dim)
    far_count = 3 * dim
    # The parent cell was split for having too many points, and those lie within 3 radii of the patch's
    # centre. So a patch in a gap finds near anchors if it looks at least that far.
    if cover.high_order:
        in_gap = AnchorRule(near_count, far_count, near_reach=3.0, far_reach=20.0, steep=True, means=False)
        return in_gap, in_gap._replace(near_reach=1.25)
    in_gap = AnchorRule(near_count, far_count, near_reach=4.5, far_reach=200.0, steep=False, means=True)
    return in_gap, in_gap._replace(near_reach=2.25, near_count=near_count * 3 // 4)


def typical_radius(index: Index, points: int, dim: int) -> float:
    """The radius of a patch that may hold so many points, where they have their typical spacing."""
    unit_ball_volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return typical_spacing(index, dim) * (_TYPICAL_FILL * points / unit_ball_volume) ** (1 / dim)


def cover_rule(cover: Cover, index: Index, sphere_radius: float) -> CoverRule:
    """Size the cells so that, at the typical spacing, the patches of one level are nearly full."""
    dim = index.lattice.dim
    surface_dim = dim - 1 if sphere_radius else dim

    # A patch that held all the points would be the top cell, which barriers would have to subdivide thirty
    # times. So among barriers a patch holds at most all but one.
    available = index.count - 1 if index.basins else index.count
    most = min(cover.patch_points, max(available, 1))

    radius_per_half_side = cover.overlap * math.sqrt(dim)
    typical_half_side = typical_radius(index, most, surface_dim) / radius_per_half_side
    levels_within_data = max(math.ceil(math.log2(index.lattice.side / typical_half_side)), 0)
    lowest_corner = index.top.boxes[0, 0]
    anchors, _ = anchor_rules(cover, most, dim)
    return CoverRule(
        origin=lowest_corner - 2 * typical_half_side * _ORIGIN_SHIFT,
        half_side=typical_half_side * 2 ** (_TOP_LEVELS + levels_within_data),
        radius_per_half_side=radius_per_half_side,
        weight_reach=cover.weight_reach,
        growth=float(cover.growth),
        extent=float(index.lattice.side),
        most=most,
        least=int(_LEAST_FILL * most),
        ample=int(_AMPLE_FILL * most),
        sparse=int(_SPARSE_FILL * most),
        grown=int(_GROWN_FILL * most),
        # The last node that is opened can overshoot the near count by a leaf's points.
        anchors=anchors.near_count + LEAF_POINTS + anchors.far_count,
        sphere_radius=float(sphere_radius),
    )
